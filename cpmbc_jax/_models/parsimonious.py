"""The determinant and shape constraints of García-Escudero, Mayo-Iscar and Riani (2022)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._numerics.interior_point import best_log_shapes
from .._numerics.lanes import choose, over_lanes, repeat
from .._numerics.shapes import (
    Members,
    PerComponent,
    Variances,
    best_shapes,
    best_volumes,
    pooled_shapes,
    volumes_of,
)
from .._numerics.spectrum import Spectrum
from .._numerics.truncation import truncate
from .base import Bounds, CovarianceModel, Manner, as_number, better_axes, log_of_bound, spread
from .built_in import BuiltIn

CLASSICAL_NAMES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
_ROTATIONS = ("I", "E", "V")
_WIDEST_RANKED = 16
# Beyond this many columns, a kernel of its own for each rotation repays its compilation.
_WIDEST_SHARED_KERNEL = 12


@dataclasses.dataclass(frozen=True)
class Parsimonious(BuiltIn):
    """Covariances with bounds on their determinants and their shapes (the 2022 paper).

    Each bound is on the ratio of the largest to the smallest value. A bound of 1 makes the values
    equal, and `inf` leaves them free, which gives the 14 classical models.

    Args:
        c_det: The bound on the determinants.
        c_shw: The bound on the eigenvalues within each component.
        c_shb: The bound on each entry of the shape between the components.
        rotation: "I" for the coordinate axes, "E" for shared axes, or "V" for free axes.

    Raises:
        ValueError: If a bound is below 1, or the rotation is unknown.

    Example:
        >>> cp.Parsimonious(8, 16, 1, "V").name
        'VEV'
    """

    c_det: Any
    c_shw: Any
    c_shb: Any
    rotation: str = "V"

    static = ("rotation",)
    _ratio_names = ("c_det", "c_shw", "c_shb")

    def __post_init__(self) -> None:
        if self.rotation not in _ROTATIONS:
            raise ValueError(f'rotation must be "I", "E" or "V", not {self.rotation!r}')
        self._check_ratios()

    @classmethod
    def named(cls, name: str, c: Any = math.inf) -> Self:
        """Make one of the 14 classical models.

        Args:
            name: One of `CLASSICAL_NAMES`, such as "VEV".
            c: The bound on whatever the name lets vary.

        Returns:
            The model.

        Raises:
            ValueError: If the name is unknown.
        """
        if not isinstance(name, str) or name.upper() not in CLASSICAL_NAMES:
            raise ValueError(f"unknown model {name!r}; choose from {', '.join(CLASSICAL_NAMES)}")
        volume, shape, rotation = name[0].upper(), name[1].upper(), name[2].upper()
        return cls(
            c if volume == "V" else 1, 1 if shape == "I" else c, c if shape == "V" else 1, rotation
        )

    @property
    def name(self) -> str:
        """The tightest classical model that contains this one."""
        volume = "E" if self.c_det == 1 else "V"
        if self.c_shw == 1:
            return volume + "II"
        return volume + ("E" if self.c_shb == 1 else "V") + self.rotation

    def n_covariance_parameters(self, k: Any, p: int) -> Any:
        # Section 5 of the paper, except that spheres have no rotation to count.
        c_det, c_shw, c_shb = map(as_number, (self.c_det, self.c_shw, self.c_shb))
        volumes = (k - 1) * (1 - c_det ** (-1 / p)) + 1
        shapes = (p - 1) * (1 - 1 / c_shw) * ((k - 1) * (1 - 1 / c_shb) + 1)
        return volumes + shapes + (c_shw > 1) * self._n_rotations(k) * p * (p - 1) / 2

    def ratios(self, eigenvalues: np.ndarray) -> dict[str, float]:
        k, p = eigenvalues.shape
        logs = np.log(np.sort(eigenvalues, 1) if self.rotation == "V" else eigenvalues)
        determinants = logs.sum(1, keepdims=True)
        shapes = logs - determinants / p
        found = {"c_det": spread(determinants)} if k > 1 else {}
        if p > 1:
            found["c_shw"] = spread(shapes, 1)
        if p > 1 and k > 1:
            found["c_shb"] = spread(shapes, 0)
        return found

    def implied_bounds(self, k: Any, p: int) -> Bounds | None:
        if not self.is_built_in:
            return None
        given = (self.c_det, self.c_shw, self.c_shb, self._kind, k, p)
        is_traced = any(isinstance(value, jax.core.Tracer) for value in given)
        return (_bounds if is_traced else _remembered_bounds)(*given)

    @property
    def _kind(self) -> Any:
        """The place of the rotation among the three."""
        return _ROTATIONS.index(self.rotation)

    def for_shared_kernel(self, k: int, p: int) -> CovarianceModel:
        return self if p > _WIDEST_SHARED_KERNEL else with_traced_rotation(self)

    def _eigenvalue_step(
        self,
        variances: Variances,
        counts: PerComponent,
        previous: Variances,
        members: Members | None,
        manner: Manner,
    ) -> Variances:
        keys = self._sort_keys(variances)
        if keys is None:
            return self._by_axis(variances, counts, previous, manner)
        sort, unsort = _sorting(keys)
        return unsort(self._by_axis(sort(variances), counts, sort(previous), manner))

    def _step_is_optimal(self) -> Any:
        return self.c_shb != 1

    def _sort_keys(self, variances: Variances) -> Variances | None:
        """Free axes are compared between components in the order of their variances."""
        return variances if self.rotation == "V" else None

    def _by_axis(
        self, variances: Variances, counts: PerComponent, previous: Variances, manner: Manner
    ) -> Variances:
        """The eigenvalues when the between constraint compares the shapes axis by axis.

        Separate shapes are best if they meet that constraint, and a pooled one if c_shb = 1.
        Only what lies between needs the convex solver.
        """
        k, p = variances.shape[:2]
        widths = jnp.stack([_log(self.c_shw), _log(self.c_shb), _log(self.c_det) / p])
        c_volume = jnp.where(jnp.isinf(self.c_det), jnp.inf, jnp.exp(_finite(widths[2])))
        shapes = best_shapes(variances, self.c_shw)
        if k > 1 and p > 1:
            equal = self.c_shb == 1
            binds = ~equal & (shapes.max(0) > self.c_shb * shapes.min(0)).any(0)
            volumes, everyone = volumes_of(previous), jnp.ones_like(counts)[None]
            problem = (shapes, variances, counts, previous, widths, c_volume)
            squeeze = functools.partial(_solve, active=binds) if manner.exact else self._squeeze
            squeezed = (
                jnp.nan if manner.partial else manner.when(binds, lambda: squeeze(*problem), shapes)
            )
            pooled = pooled_shapes(variances, volumes, counts, everyone, self.c_shw)
            shapes = jnp.where(equal, pooled, jnp.where(binds, squeezed, shapes))
        return best_volumes(variances, shapes, counts, c_volume)[:, None] * shapes

    def _squeeze(
        self,
        shapes: Variances,
        variances: Variances,
        counts: PerComponent,
        previous: Variances,
        widths: Array,
        c_volume: Array,
    ) -> Variances:
        """Feasible shapes: the paper's between truncation, or the previous ones if better."""
        free = (variances / shapes).mean(1)
        volumes = truncate(free, c_volume, counts)
        weights = (counts * free / volumes)[:, None]

        def between(shapes: Variances) -> Variances:
            clipped = truncate(shapes, self.c_shb, weights)
            return clipped / volumes_of(clipped)[:, None]

        new = repeat(3, between, shapes)
        return _better_shapes(new, variances, counts, previous, widths)


@dataclasses.dataclass(frozen=True)
class _TracedRotation(Parsimonious):
    """A model whose rotation is a number in each lane, so that all 14 share one kernel."""

    kind: Any = 0.0

    def __post_init__(self) -> None:
        """The constants come from a checked model."""

    def _axes(
        self, counts: Array, scatters: Array, previous: Spectrum, sweeps: ArrayLike, manner: Manner
    ) -> tuple[Array, Array]:
        def of_kind(rotation: str, found: tuple[Array, Array]) -> tuple[Array, Array]:
            lanes = self.kind == _ROTATIONS.index(rotation)
            problem = (rotation, counts, scatters, previous, sweeps, manner)
            return manner.when(lanes, lambda: choose(lanes, better_axes(*problem), found), found)

        fixed = better_axes("I", counts, scatters, previous, sweeps, manner)
        return of_kind("V", of_kind("E", fixed))

    @property
    def _kind(self) -> Any:
        return self.kind

    def _needs_one_step(self) -> Any:
        return (self.kind != _ROTATIONS.index("E")) & (self.c_shb != 1)

    def _shares_axes(self) -> Any:
        return self.kind == _ROTATIONS.index("E")

    def _sort_keys(self, variances: Variances) -> Variances:
        return jnp.where(self.kind == _ROTATIONS.index("V"), variances, 0)


def with_traced_rotation(model: CovarianceModel) -> CovarianceModel:
    """An equivalent model that shares its kernel with all 14, if `model` is one of those."""
    if not (isinstance(model, Parsimonious) and model.is_built_in) or isinstance(
        model, _TracedRotation
    ):
        return model
    return _TracedRotation(model.c_det, model.c_shw, model.c_shb, kind=float(model._kind))


def _bounds(c_det: Any, c_shw: Any, c_shb: Any, kind: Any, k: Any, p: int) -> Bounds:
    volume, within, between = map(log_of_bound, (c_det, c_shw, c_shb))
    shared, free = (kind == _ROTATIONS.index(rotation) for rotation in "EV")
    return Bounds(shared + free * k, k, volume / p, within, between, between, math.inf).closed(k, p)


# A selection asks this of each of a thousand cells, several times over.
_remembered_bounds = functools.lru_cache(8192)(_bounds)


def _solve(
    shapes: Variances,
    variances: Variances,
    counts: PerComponent,
    previous: Variances,
    widths: Array,
    c_volume: Array,
    active: Array,
) -> Variances:
    """The best shapes under all three constraints, from the separate `shapes` or the previous."""
    near = _better_shapes(shapes, variances, counts, previous, widths)
    start = best_volumes(variances, near, counts, c_volume)[:, None] * near
    distance = jnp.abs(jnp.log(start / previous)).max((0, 1))
    logs = best_log_shapes(variances, counts, widths, start, distance, active)
    # The repair removes the solver's last rounding, which has no derivative.
    return jnp.exp(logs + lax.stop_gradient(_make_feasible(logs, counts, widths) - logs))


def _better_shapes(
    shapes: Variances,
    variances: Variances,
    counts: PerComponent,
    previous: Variances,
    widths: Array,
) -> Variances:
    """The better of `shapes` and the previous ones, once both are made feasible. NaN is worst."""
    new, old = (jnp.exp(_make_feasible(jnp.log(one), counts, widths)) for one in (shapes, previous))
    pull = (counts / volumes_of(previous))[:, None] * variances
    new_loss, old_loss = ((pull / one).sum((0, 1)) for one in (new, old))
    return jnp.where((old_loss < new_loss) | jnp.isnan(new).any((0, 1)), old, new)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 1, x)


def _log(c: Array) -> Array:
    """A logarithm whose derivative at infinity is zero."""
    return jnp.where(jnp.isinf(c), jnp.inf, jnp.log(_finite(c)))


def _make_feasible(logs: Variances, counts: PerComponent, widths: Array) -> Variances:
    """Shrink log-shapes towards spheres, and then towards their mean, until they are feasible."""

    def shrinkage(extent: Array, width: Array) -> Array:
        return jnp.where(extent > width, width / extent, 1)

    logs = logs - logs.mean(1, keepdims=True)
    logs *= shrinkage(jnp.ptp(logs, 1, keepdims=True), widths[0])
    centre = (counts[:, None] * logs).sum(0) / counts.sum(0)
    return centre + shrinkage(jnp.ptp(logs, 0).max(0), widths[1]) * (logs - centre)


def _sorting(values: Variances) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The permutation that sorts each row of `values`, and its inverse."""
    p = values.shape[1]
    if p > _WIDEST_RANKED:
        order = jnp.argsort(values, 1)
        back = jnp.argsort(order, 1)
        return lambda x: jnp.take_along_axis(x, order, 1), lambda x: jnp.take_along_axis(x, back, 1)
    # For short rows, counting the smaller entries is much quicker than XLA's sort.
    place = over_lanes(jnp.arange(p, dtype=values.dtype), values.ndim - 2)
    this, other = values[:, None], values[:, :, None]
    ahead = (other < this) | ((other == this) & (place[:, None] < place))
    moves = ahead.sum(1, dtype=values.dtype)[:, None] == place[:, None]
    return (
        lambda x: jnp.where(moves, x[:, None], 0).sum(2),
        lambda x: jnp.where(moves, x[:, :, None], 0).sum(1),
    )
