"""Any marginals, joined by the dependence of correlated normals or of Student's t."""

import collections
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace, to_host
from jaxvr._support.checks import check_choice
from jaxvr._support.data import as_local
from jaxvr._support.labels import labels_of
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr._support.warning import warn
from jaxvr.dist.base import Distribution, both_tails, normal_tail, with_margin
from jaxvr.dist.correlation import as_square, check_correlations, factor_of
from jaxvr.dist.elementary import Uniform
from jaxvr.dist.foreign import as_distribution, is_distribution
from jaxvr.dist.gamma import Gamma, StudentT
from jaxvr.dist.joint import Joint, whitened
from jaxvr.dist.nataf import nataf, normal_grid
from jaxvr.dist.normal import normal_from_tail
from jaxvr.dist.parameters import POSITIVE, Mask, Parameter, Shape, as_parameter, check_domain, real
from jaxvr.tracing import compiled, continuous
from jaxvr.tracing.compiling import FAST_TO_COMPILE

_KINDS = ("normal", "pearson", "spearman", "kendall")
_NODES, _NODES_IF_MIXED, _MIXING_NODES = 4801, 801, 40
_NOTICEABLE_TIES = 0.02  # the chance that two draws are equal

Measure: TypeAlias = Callable[["_Copula", Distribution, jax.Array], jax.Array]


@pytree
class _Copula(Joint):
    """The variables are the marginals' entries, in the order in which they were written."""

    marginals: Any
    _factor: Array
    _order: tuple[int, ...] = static()  # of the marginals as written, among JAX's leaves: it sorts a dict
    shape: Shape = static()

    @library_settings()
    @continuous()
    def __init__(self, marginals: Any, correlation: Any, *, kind: str) -> None:
        check_choice("kind", kind, _KINDS)
        leaves, structure = jax.tree.flatten(marginals, is_leaf=is_distribution)
        dists = list(map(as_distribution, leaves))
        if not dists or any(isinstance(dist, Joint) or dist._example().shape != dist.shape for dist in dists):
            raise ValueError("marginals must hold distributions of independent numbers, and at least one.")
        order = _written_order(marginals, jax.tree.unflatten(structure, range(len(dists))))
        size = sum(math.prod(dist.shape) for dist in dists)
        self.__dict__.update(marginals=jax.tree.unflatten(structure, dists), _order=order, shape=(size,))

        if not np.ndim(shared := as_local("correlation", correlation)):
            correlation = namespace(shared).where(np.eye(size, dtype=bool), 1, shared)
        labels = list(marginals) if isinstance(marginals, dict) and len(marginals) == size else None
        if is_distribution(marginals) and len(dists[0].shape) == 1 and (own := dists[0]._labels.get(-1)):
            labels = own if set(own) == set(labels_of(correlation).get(-1, ())) else None
        given, names = as_square("correlation", correlation, size, labels)
        if not is_traced(given):
            check_correlations(np.asarray(given), names)
            factor_of("correlation", given)
        matrix, name = given, "correlation"
        if kind != "normal":
            matrix = self._by_kendall(given, names) if kind == "kendall" else self._solved(given, kind, names)
            name = (
                f'correlation is impossible for kind="{kind}" and these marginals. The copula\'s own matrix'
            )
        self.__dict__["_factor"] = factor_of(name, matrix)

    @property
    def correlation(self) -> Array:
        """That of the underlying normals, whatever `kind` was given."""
        return matmul(self._factor, self._factor.T)

    def _solved(self, given: Array, kind: str, names: list[Any]) -> Array:
        """The normals' correlations that give these Pearson or Spearman correlations."""
        raise NotImplementedError

    def _from_latent(self, dist: Distribution, latent: jax.Array) -> jax.Array:
        """A marginal's value, from that of its correlated normal or t variable."""
        raise NotImplementedError

    def _to_latent(self, p: jax.Array, upper: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _log_dependence(self, latent: jax.Array) -> jax.Array:
        """The log of the copula's density."""
        raise NotImplementedError

    def _dists(self) -> list[Distribution]:
        leaves = jax.tree.leaves(self.marginals, is_leaf=is_distribution)
        return [leaves[place] for place in self._order]

    def _parts(self, x: Any) -> list[Any]:
        leaves = jax.tree.leaves(x)
        return [leaves[place] for place in self._order]

    def _assembled(self, parts: list[Any]) -> Any:
        structure = jax.tree.structure(self.marginals, is_leaf=is_distribution)
        return jax.tree.unflatten(structure, [parts[place] for place in np.argsort(self._order)])

    def _values(self, latent: jax.Array) -> list[jax.Array]:
        ends = itertools.pairwise([0, *itertools.accumulate(math.prod(d.shape) for d in self._dists())])
        pairs = zip(self._dists(), ends, strict=True)
        return [
            self._from_latent(dist, latent[start:end].reshape(dist.shape)) for dist, (start, end) in pairs
        ]

    def _tabulated(self, measure: Measure, latent: Array) -> Array:
        """`measure(copula, marginal, latent)` for each variable, at every entry of `latent`."""
        blank, dists = replace(self, marginals=None, _factor=None, _order=(), shape=()), self._dists()
        if is_traced((blank, dists, latent)):
            return jnp.concatenate([_on_grid(measure, blank, dist, latent) for dist in dists])
        with jax.core.eval_context():  # one at a time, so that marginals of one family share a program
            return np.concatenate(
                [to_host(_compiled_on_grid(measure, blank, dist, latent)) for dist in dists]
            )

    def _has_ties(self) -> bool:
        return any(dist._is_discrete for dist in self._dists())

    def _matched(
        self, wanted: Array, kind: str, latent: Array, mixing: np.ndarray, names: list[Any]
    ) -> Array:
        """Nataf's correlations. `latent` has a row on the grid for each value of the common factor."""
        values = self._tabulated(_value if kind == "pearson" else _rank, latent)
        return nataf(wanted, values, mixing, self._has_ties(), names, kind)

    def _by_kendall(self, given: Array, names: list[Any]) -> Array:
        if self._has_ties() and not is_traced(self.marginals):
            z, weights = normal_grid(_NODES_IF_MIXED)
            as_normals = replace(object.__new__(GaussianCopula), marginals=self.marginals, _order=self._order)
            ties = as_normals._tabulated(_tie, z) @ weights
            for place in np.flatnonzero((ties > _NOTICEABLE_TIES) & (ties < 1 - 1e-6))[:1]:
                warn(
                    f"Marginal {names[place]!r} ties on {ties[place]:.0%} of pairs of draws, and "
                    'kind="kendall" takes no account of ties, so the draws will have another tau. Give '
                    'kind="spearman" or "pearson", which do.'
                )
        return namespace(given).sin(math.pi / 2 * given)

    def _example(self) -> Any:
        return self._assembled([dist._example() for dist in self._dists()])

    def _log_prob(self, x: Any) -> jax.Array:
        pairs = list(zip(self._dists(), self._parts(x), strict=True))
        if any(dist._is_discrete for dist, _ in pairs):
            raise ValueError(f"A {type(self).__name__} with a discrete marginal has no density.")
        tails = [both_tails(dist, part) for dist, part in pairs]
        below, above = (
            jnp.concatenate([side.ravel() for side in sides]) for sides in zip(*tails, strict=True)
        )
        nearer = jnp.maximum(jnp.minimum(below, above), jnp.finfo(float_dtype()).tiny)
        marginal = sum(dist.log_prob(part).sum() for dist, part in pairs)
        return marginal + self._log_dependence(self._to_latent(nearer, above < below))

    def _allowed(self) -> jax.Array:
        return jnp.stack([jnp.isfinite(self._factor).all(), *(d._is_valid() for d in self._dists())]).all()

    def _support(self) -> tuple[Parameter, Parameter]:
        low, high = zip(*(dist._support() for dist in self._dists()), strict=True)
        return low, high

    def _is_coarse(self) -> Mask:
        masks = [dist._is_coarse() for dist in self._dists()]
        return any(map(np.any, masks)) if not is_traced(masks) else jnp.stack(list(map(jnp.any, masks))).any()

    def _nudged(self, x: Any) -> Any:
        return self._assembled(
            [d._nudged(part) for d, part in zip(self._dists(), self._parts(x), strict=True)]
        )


def _written_order(marginals: Any, places: Any) -> tuple[int, ...]:
    def in_order(node: Any, own: Any) -> Any:
        if not isinstance(node, dict):
            return own
        return collections.OrderedDict((name, _written_order(node[name], own[name])) for name in node)

    is_leaf = lambda node: isinstance(node, dict) or is_distribution(node)
    return tuple(jax.tree.leaves(jax.tree.map(in_order, marginals, places, is_leaf=is_leaf)))


def _value(copula: _Copula, dist: Distribution, latent: jax.Array) -> jax.Array:
    return copula._from_latent(dist, latent)


def _rank(copula: _Copula, dist: Distribution, latent: jax.Array) -> jax.Array:
    """As a share of the draws. Ties get the middle of their ranks, unless the marginal is a constant."""
    untied = copula._from_latent(Uniform(), latent)
    if not dist._is_discrete:
        return untied
    tie = _tie(copula, dist, latent)
    return jnp.where(tie < 1, dist.cdf(copula._from_latent(dist, latent)) - tie / 2, untied)


def _tie(copula: _Copula, dist: Distribution, latent: jax.Array) -> jax.Array:
    """The chance that another draw has the same value."""
    return jnp.exp(dist.log_prob(copula._from_latent(dist, latent))) if dist._is_discrete else 0 * latent


def _on_grid(measure: Measure, copula: _Copula, dist: Distribution, latent: Array) -> jax.Array:
    one = lambda value: measure(copula, dist, jnp.full(dist.shape, value)).ravel()
    return jax.vmap(one, out_axes=1)(real(latent).ravel()).reshape(-1, *latent.shape)


_compiled_on_grid = compiled(_on_grid, static_argnums=(0,), options=FAST_TO_COMPILE)


@pytree
class GaussianCopula(_Copula):
    """Variables with these marginals, each a rising function of one of several correlated normals.

    Args:
        marginals: A list, a dict or another pytree of distributions. A draw has its structure.
        correlation: A matrix over the marginals' entries, in the order written; or one number for every pair.
            A labelled matrix is aligned with a dict's keys, or the labels of one distribution's parameters.
        kind: Which correlation that is: "normal", of the underlying normals; "pearson", of the variables
            themselves, which solves Nataf's equations; or "spearman" or "kendall", of their ranks.

    >>> from jaxvr.dist import LogNormal
    >>> copula = GaussianCopula([LogNormal(), LogNormal()], 0.5, kind="pearson")
    >>> round(float(copula.correlation[0, 1]), 4)
    0.6201
    """

    __init__ = _Copula.__init__

    def _solved(self, given: Array, kind: str, names: list[Any]) -> Array:
        if kind == "spearman" and not self._has_ties():
            return 2 * namespace(given).sin(math.pi / 6 * given)
        return self._matched(given, kind, normal_grid(_NODES)[0][None], np.ones(1), names)

    def _from_latent(self, dist: Distribution, latent: jax.Array) -> jax.Array:
        return with_margin(dist, dist._from_normal(latent), lambda: normal_tail(latent))

    def _to_latent(self, p: jax.Array, upper: jax.Array) -> jax.Array:
        return normal_from_tail(p, upper)

    def _log_dependence(self, latent: jax.Array) -> jax.Array:
        length, log_determinant = whitened(real(self._factor), latent)
        return (jnp.sum(latent**2) - length) / 2 - log_determinant

    def _from_normal(self, z: jax.Array) -> Any:
        return self._assembled(self._values(real(matmul(real(self._factor), real(z)))))


@pytree
class StudentTCopula(_Copula):
    """As `GaussianCopula`, but the normals share a random scale, so that extremes come together.

    They are then Student's t with `df` degrees of freedom. The scale takes a further coordinate, the first.
    """

    df: Parameter

    @continuous()
    def __init__(self, marginals: Any, correlation: Any, df: Parameter, *, kind: str) -> None:
        self.__dict__["df"] = df = as_parameter("StudentTCopula's df", df)
        if np.ndim(df):
            raise ValueError(f"StudentTCopula's df must be a single number, but has shape {df.shape}.")
        check_domain("StudentTCopula's df", df, POSITIVE)
        _Copula.__init__(self, marginals, correlation, kind=kind)

    @property
    def _coordinates(self) -> tuple[int, ...]:
        return (self.shape[0] + 1,)

    def _solved(self, given: Array, kind: str, names: list[Any]) -> Array:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_MIXING_NODES)
        if is_traced(self.df):
            scales = self._scale(real(nodes))
        else:
            with jax.core.eval_context():
                scales = to_host(_compiled_scale(replace(self, marginals=None, _factor=None), nodes))
        latent = scales[:, None] * normal_grid(_NODES_IF_MIXED)[0]
        return self._matched(given, kind, latent, weights / weights.sum(), names)

    def _scale(self, z: jax.Array) -> jax.Array:
        return lax.rsqrt(replace(Gamma(1.0), a=self.df / 2, rate=self.df / 2)._from_normal(-z))

    def _student(self) -> StudentT:
        return replace(StudentT(1.0), df=self.df)

    def _from_latent(self, dist: Distribution, latent: jax.Array) -> jax.Array:
        info, upper = jnp.finfo(latent.dtype), latent > 0
        p = jnp.maximum(self._student()._cdf(jnp.where(upper, -latent, latent)), info.tiny)
        return jnp.clip(with_margin(dist, dist._from_tail(p, upper), lambda: (p, upper)), info.min, info.max)

    def _to_latent(self, p: jax.Array, upper: jax.Array) -> jax.Array:
        return self._student()._from_tail(p, upper)

    def _log_dependence(self, latent: jax.Array) -> jax.Array:
        (length, log_determinant), df, size = (
            whitened(real(self._factor), latent),
            real(self.df),
            self.shape[0],
        )
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(math.pi * df)
        joint = constant - log_determinant - (df + size) / 2 * jnp.log1p(length / df)
        return joint - self._student()._log_prob(latent).sum()

    def _allowed(self) -> jax.Array:
        return super()._allowed() & POSITIVE.contains(self.df)

    def _from_normal(self, z: jax.Array) -> Any:
        return self._assembled(self._values(self._scale(z[0]) * matmul(real(self._factor), real(z[1:]))))


_compiled_scale = compiled(lambda copula, z: copula._scale(z), options=FAST_TO_COMPILE)
