"""How the errors of several outputs move together, with no outputs × outputs matrix."""

from jaxvr._support.arrays import Array
from jaxvr._support.pytree import pytree


@pytree
class Errors:
    """Columns are an estimate's outputs, flattened."""

    batches: Array
    """A row for each independent batch, such that `batches.T @ batches` estimates the covariance."""
    dof: Array
    """The degrees of freedom of that covariance: one number."""
    floor: Array
    """For each output, a standard error that the batches cannot show, such as that of rounding."""

    def errors(self) -> "Errors":
        return self
