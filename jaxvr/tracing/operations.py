"""The primitives that are known to be continuous in their real operands. Any other may jump."""

import jax.numpy as jnp

from jaxvr.tracing.reading import Equation


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ARRANGING = _names("""
    broadcast_in_dim broadcast_to concatenate copy dynamic_slice dynamic_update_slice gather pad reshape rev
    scatter select_n slice split squeeze stack tile transpose unstack
    addupdate free_ref freeze get new_ref swap
    device_put layout_constraint name optimization_barrier pvary reshard sharding_constraint stage
    stop_gradient tie
    all_gather all_to_all pbroadcast ppermute
    maybe_set nonbatchable nondifferentiable_backward nontraceable select_if_vmap
""")  # the last line is Equinox's

# They are continuous for complex numbers too. A pole is no jump: a mean near one has a heavy tail.
_WITHOUT_BRANCH_CUTS = _names("""
    abs add add_any complex conj convert_element_type div fma fmuladd imag integer_pow mul neg
    one_minus_square polynomial real square sub
    cos cosh cospi exp exp2 exp2m1 expm1 logistic sin sinh sinpi tan tanh tanpi
    cumprod cumsum psum psum_invariant reduce_prod reduce_sum reduce_window_sum scatter-add scatter-mul
    scatter-sub
    cholesky cholesky_update conv_general_dilated dot_general dot_general_ext fft householder_product
    linear_solve ormqr ragged_dot_general symmetric_product triangular_solve tridiagonal_solve
""")

_OF_REAL_NUMBERS = _names("""
    acos acosh acospi asin asinh asinpi atan atanh atanpi cbrt log log1p log2 log2p1 pow rsqrt sqrt
    bessel_i0e bessel_i1e digamma erf erf_inv erfc igamma igamma_grad_a igammac lgamma polygamma
    regularized_incomplete_beta zeta
    clamp cumlogsumexp cummax cummin max min pmax pmin reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min
    nextafter reduce_precision
""")  # the last line only rounds

# By place. Eigenvalues and singular values are continuous, but their vectors may turn over.
_CONTINUOUS_RESULTS = {"eigh": (1,), "svd": (0,), "top_k": (0,), "approx_top_k": (0,)}


def is_continuous(equation: Equation) -> bool:
    """Return whether all of a primitive's results are known to be continuous."""
    name = equation.primitive.name
    if name in _ARRANGING or name in _WITHOUT_BRANCH_CUTS:
        return True
    if has_complex_operand(equation):
        return False
    return name in _OF_REAL_NUMBERS or (name == "sort" and len(equation.invars) == 1)


def continuous_results(equation: Equation) -> tuple[int, ...]:
    """Return the places of the continuous results of a primitive that may jump."""
    return _CONTINUOUS_RESULTS.get(equation.primitive.name, ())


def has_complex_operand(equation: Equation) -> bool:
    dtypes = (atom.aval.dtype for atom in equation.invars if hasattr(atom.aval, "dtype"))
    return any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)
