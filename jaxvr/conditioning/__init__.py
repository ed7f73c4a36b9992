"""Conditional Monte Carlo."""

from jaxvr.conditioning.integrate import integrate_out

__all__ = ["integrate_out"]
