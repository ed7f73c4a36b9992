"""Proposals change the measure, and weight each draw to make up for it."""

from jaxvr.proposals.base import Proposal
from jaxvr.proposals.mixture import Mixture
from jaxvr.proposals.self_normalized import SelfNormalized
from jaxvr.proposals.shift import Shift
from jaxvr.proposals.substitute import Substitute

__all__ = ["Mixture", "Proposal", "SelfNormalized", "Shift", "Substitute"]
