"""The derivative of a mean where the model jumps: the pathwise derivative, plus a boundary term."""

from jaxvr.jumps.boundary import Boundary, uniforms_for
from jaxvr.jumps.integrand import Integrand

__all__ = ["Boundary", "Integrand", "uniforms_for"]
