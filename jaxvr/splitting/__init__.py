"""Rare passages of a Markov chain, by copying the paths that get near."""

from jaxvr.splitting.estimator import first_passage

__all__ = ["first_passage"]
