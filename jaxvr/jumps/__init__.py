"""The derivative of a mean where the model jumps: the pathwise derivative, plus a boundary term."""

from jaxvr.jumps.boundary import Boundary, uniforms_for
from jaxvr.jumps.integrand import Integrand, slopes_of
from jaxvr.jumps.neighbours import moving_places
from jaxvr.jumps.unseen import Check, has_unseen_jump, refusal_message, unseen_jump_message

__all__ = [
    "Boundary",
    "Check",
    "Integrand",
    "has_unseen_jump",
    "moving_places",
    "refusal_message",
    "slopes_of",
    "uniforms_for",
    "unseen_jump_message",
]
