"""The derivative of a mean where the model jumps: the pathwise derivative, plus a boundary term."""

from jaxvr.jumps.boundary import Boundary, uniforms_for
from jaxvr.jumps.integrand import Integrand, slopes_of
from jaxvr.jumps.neighbours import moving_places

__all__ = ["Boundary", "Integrand", "moving_places", "slopes_of", "uniforms_for"]
