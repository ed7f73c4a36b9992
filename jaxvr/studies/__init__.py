"""Measuring estimators: against each other, against the truth, and against a budget."""

from jaxvr.studies.comparison import Comparison, compare
from jaxvr.studies.replication import Study, replicate
from jaxvr.studies.sizing import required_n

__all__ = ["Comparison", "Study", "compare", "replicate", "required_n"]
