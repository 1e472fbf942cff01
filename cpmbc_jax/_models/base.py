"""What a covariance family is, and the M-step that all of them share."""

import contextlib
import dataclasses
import functools
import json
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._numerics import rotations as axes
from .._numerics.eigenvectors import eigenvectors
from .._numerics.lanes import broadcasting, diagonal, epsilon, identity_like
from .._numerics.shapes import Members, PerComponent, Variances
from .._numerics.spectrum import Spectrum, spherical_like

# Above this many columns, LAPACK beats a Jacobi sweep from the previous axes.
_WIDEST_JACOBI = 16
_MOST_GUESSES = 15
_LARGEST_LOG = math.log(np.finfo(float).max)


class Bounds(NamedTuple):
    """All that a model implies. One model is nested in another if none of these is larger."""

    rotations: float  # how many distinct ones; 0 for the coordinate axes
    shapes: float  # how many distinct ones, given the rotations
    volume: float  # this and the rest are logarithms of ratios
    within: float
    between_sorted: float
    between_axes: float
    overall: float

    def closed(self, k: int, p: int) -> "Bounds":
        """Tighten each bound by what the others imply, as in Lemma 1 of the 2022 paper."""
        where, least = _operations(self, k)
        within = least(self.within, self.overall) if p > 1 else 0.0
        volume = where(k > 1, least(self.volume, self.overall), 0.0)
        rotations = where(within > 0, least(self.rotations, k), 0)
        lemma = where(k > 1, within * (p - 1) / p, 0.0)
        between_axes = where(rotations <= 1, least(self.between_axes, 2 * lemma), math.inf)
        between_axes = where(self.shapes == 1, 0.0, between_axes)
        between = least(least(self.between_sorted, between_axes), lemma)
        shapes = where(between_axes == 0, 1, least(self.shapes, k))
        overall = least(self.overall, volume + within + between)
        return Bounds(rotations, shapes, volume, within, between, between_axes, overall)


def _operations(bounds: Bounds, k: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A choice and a minimum, for traced values or for plain numbers, which stay plain."""
    if any(isinstance(value, jax.core.Tracer) for value in (*bounds, k)):
        return jnp.where, jnp.minimum
    return (lambda condition, a, b: a if condition else b), min


def log_of_bound(c: Any) -> Any:
    return jnp.log(c) if isinstance(c, jax.core.Tracer) else math.log(c)


class Manner(NamedTuple):
    """The static choices of an M-step."""

    exact: bool  # or only cheap and feasible
    lockstep: bool = False  # nothing is skipped, since an accelerator would stop to decide
    partial: bool = False  # a step that needs the convex solver gives NaN, which spares its code

    def when(self, needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
        """`compute()`, or perhaps `otherwise` if no lane has `needed` it."""
        return compute() if self.lockstep else lax.cond(needed.any(), compute, lambda: otherwise)


class CovarianceModel:
    """A family of covariance matrices. Subclass it as a frozen dataclass to add your own.

    A subclass defines `eigenvalues` and `n_covariance_parameters`. It may set `rotation` to "I" for
    the coordinate axes, "E" for shared axes, or "V" for free axes, which is the default. It becomes
    a pytree whose fields are traced, except for those that it names in `static`.
    """

    rotation: str = "V"
    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        # A class that is defined again, as in a notebook, finds its name taken.
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"{cls.__module__}.{cls.__qualname__}",
                serialize_auxdata=lambda structure: json.dumps(structure).encode(),
                deserialize_auxdata=lambda text: tuple(map(tuple, json.loads(text))),
            )

    def eigenvalues(
        self, variances: Float[Array, "k p"], counts: Float[Array, " k"]
    ) -> Float[Array, "k p"]:
        """Choose the best eigenvalues within the family, for given axes.

        Args:
            variances: Each component's variances along its axes, in no particular order, of shape
                (k, p).
            counts: The weight of the rows in each component. It may be zero.

        Returns:
            The λ of shape (k, p) that minimize the sum of count · (log λ + variance / λ).
        """
        raise NotImplementedError(f"{type(self).__name__} must define eigenvalues")

    def n_covariance_parameters(self, k: Any, p: int) -> Any:
        """Count the parameters of the covariances, for the criteria.

        Args:
            k: The number of components.
            p: The number of columns.

        Returns:
            The count, which need not be a whole number.
        """
        raise NotImplementedError(f"{type(self).__name__} must define n_covariance_parameters")

    @broadcasting
    def n_parameters(self, k: Any, p: int) -> Any:
        """Count the parameters of a whole mixture: its weights, means and covariances.

        Args:
            k: The number of components.
            p: The number of columns.

        Returns:
            A float, or an array if `k` or a bound is traced or is an array.
        """
        return as_number(k - 1 + k * p + self.n_covariance_parameters(k, p))

    def ratios(self, eigenvalues: Float[np.ndarray, "k p"]) -> dict[str, float]:
        """Measure the ratios that the bounds apply to, so that results can report and check them.

        Args:
            eigenvalues: Those of the covariances, of shape (k, p).

        Returns:
            The ratio for each bound, by the bound's name.
        """
        return {}

    @property
    def is_built_in(self) -> bool:
        """Whether the eigenvalues are the package's own, which are known to maximize exactly."""
        return False

    @property
    def is_scale_free(self) -> bool:
        """Whether rescaling the data rescales the fit, so that the host may choose the unit."""
        return self.is_built_in

    @property
    def name(self) -> str:
        """The name in summaries and tables, such as "VEV"."""
        return type(self).__name__

    @property
    def constants(self) -> dict[str, Any]:
        """The traced fields by name."""
        return {name: getattr(self, name) for name in _traced_fields(type(self))}  # type: ignore[arg-type]

    def _flatten(self) -> tuple[list, tuple]:
        constants = self.constants
        leaves = [(jax.tree_util.GetAttrKey(name), value) for name, value in constants.items()]
        return leaves, (tuple(constants), tuple(getattr(self, name) for name in self.static))

    @classmethod
    def _unflatten(cls, structure: tuple, leaves: Any) -> Self:
        # JAX puts placeholders in the leaves, so the constructor's checks must not run.
        model = object.__new__(cls)
        model.__dict__.update(zip((*structure[0], *cls.static), (*leaves, *structure[1])))
        return model

    def check_components(self, k: int) -> None:
        """Check that the family has a member with k components.

        Args:
            k: The number of components.

        Raises:
            ValueError: If it has none.
        """

    def implied_bounds(self, k: Any, p: int) -> Bounds | None:
        """Internal. Say which other models are nested in this one.

        Args:
            k: The number of components.
            p: The number of columns.

        Returns:
            All the bounds that the model implies, or None if they are unknown.
        """
        return None

    def for_shared_kernel(self, k: int, p: int) -> "CovarianceModel":
        """Internal. Let as many models as possible share one compiled kernel.

        Args:
            k: The number of components.
            p: The number of columns.

        Returns:
            An equivalent model with a more common structure.
        """
        return self

    def covariance_classes(self, spectrum: Spectrum) -> np.ndarray | None:
        """Internal. Read off which components share their axes.

        Args:
            spectrum: The eigenvalues and axes of the covariances.

        Returns:
            The class of each component, or None if the family has no classes.
        """
        return None

    def _eigenvalues(
        self,
        variances: Variances,
        counts: PerComponent,
        previous: Variances,
        members: Members | None,
        manner: Manner,
    ) -> Variances:
        """`eigenvalues` over lanes, or a step from `previous` whose fixed point they are.

        An exact step reads only the volumes of `previous`. Otherwise any good feasible
        point will do.
        """

        def function(model: Self, variances: Array, counts: Array, members: Any) -> Array:
            found = model._knowing(members).eigenvalues(variances, counts)
            if jnp.shape(found) != variances.shape:
                raise ValueError(
                    f"{type(self).__name__}.eigenvalues must return the shape (k, p) of the "
                    f"variances, {variances.shape}, not {jnp.shape(found)}"
                )
            return jnp.asarray(found, variances.dtype)

        for _ in range(variances.ndim - 2):
            function = jax.vmap(function, -1, -1)
        return function(self, variances, counts, members)

    def _is_valid(self, k: ArrayLike) -> Any:
        """Whether traced constants, and a traced k, pass the checks that known ones get."""
        return True

    def _has_traced_closure(self, spectrum: Spectrum) -> bool:
        """Whether a user's `eigenvalues` reads traced values that are not among its fields."""

        def step(model: Self, spectrum: Spectrum) -> Array:
            values, counts = spectrum.eigenvalues, spectrum.eigenvalues[:, 0]
            members = model._members(counts, spectrum)
            return model._eigenvalues(values, counts, values, members, Manner(exact=True))

        constants = [] if self.is_built_in else jax.make_jaxpr(step)(self, spectrum).consts
        return any(isinstance(constant, jax.core.Tracer) for constant in constants)

    def _knowing(self, members: Members | None) -> Self:
        """The model whose `eigenvalues` takes these classes as given, if it depends on them."""
        return self

    def _needs_one_step(self) -> Any:
        """Whether an exact step is the whole M-step: for all lanes, or in each."""
        return self.rotation in ("I", "V")

    def _shares_axes(self) -> Any:
        """Whether components have axes in common: for all lanes, or in each."""
        return self.rotation not in ("I", "V")

    def _members(self, counts: PerComponent, spectrum: Spectrum) -> Members | None:
        """Which components share their axes; None if none do."""
        return jnp.ones_like(counts)[None] if self.rotation == "E" else None

    def starting_guesses(self, scatters: Float[Array, "k p p"]) -> Spectrum:
        """Internal. Propose starts for shared axes: the pooled eigenvectors, and each component's.

        Args:
            scatters: The sample covariances.

        Returns:
            The eigenvalues and axes of the starts, along a last axis.
        """
        own = eigenvectors(scatters[:_MOST_GUESSES])
        # Spherical lanes turn to the pooled eigenvectors; these are held by each one's variances.
        values = jnp.stack([axes.variances_along(scatters, r[None]) for r in own], -1)
        turned = jnp.broadcast_to(jnp.moveaxis(own, 0, -1), (*scatters.shape, len(own)))
        lanes = Spectrum(positive(values) + values.mean(1, keepdims=True) / 100, turned)
        fresh = spherical_like(scatters[..., None])
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), fresh, lanes)

    def conditional_step(
        self, counts: Array, scatters: Array, previous: Spectrum, sweeps: ArrayLike, manner: Manner
    ) -> Spectrum:
        """Internal. Improve the axes, and then choose the eigenvalues for them.

        Args:
            counts: The weight of the rows in each component.
            scatters: The sample covariances.
            previous: The eigenvalues and axes to improve.
            sweeps: The number of sweeps of plane rotations.
            manner: Whether the step must be exact, and whether it may skip work.

        Returns:
            The new eigenvalues and axes.
        """
        rotations, variances = self._axes(counts, scatters, previous, sweeps, manner)
        values = self._eigenvalues(positive(variances), counts, previous.eigenvalues, None, manner)
        return Spectrum(values, rotations)

    def _axes(
        self, counts: Array, scatters: Array, previous: Spectrum, sweeps: ArrayLike, manner: Manner
    ) -> tuple[Array, Array]:
        return better_axes(self.rotation, counts, scatters, previous, sweeps, manner)


@functools.cache
def _traced_fields(family: Any) -> tuple[str, ...]:
    return tuple(f.name for f in dataclasses.fields(family) if f.name not in family.static)


def better_axes(
    rotation: str,
    counts: Array,
    scatters: Array,
    previous: Spectrum,
    sweeps: ArrayLike,
    manner: Manner,
) -> tuple[Any, Array]:
    """Axes of the kind "I", "E" or "V", and the variances along them."""
    if previous.is_diagonal:
        return None, scatters
    if rotation == "I":
        return identity_like(scatters), diagonal(scatters)
    if rotation == "E":
        return _shared_axes(counts, scatters, previous, sweeps, manner)
    if manner.exact or scatters.shape[1] > _WIDEST_JACOBI:
        rotations = eigenvectors(scatters, previous.rotations)
        return rotations, axes.variances_along(scatters, rotations)
    return axes.diagonalize(scatters, previous.rotations, sweeps)


def _shared_axes(
    counts: Array, scatters: Array, previous: Spectrum, sweeps: ArrayLike, manner: Manner
) -> tuple[Array, Array]:
    common = previous.rotations[:1]
    # Eigenvalues that belong to other axes say nothing about these.
    shared = jnp.abs(previous.rotations - common).max((0, 1, 2)) < 1e-4
    values = jnp.where(shared, previous.eigenvalues, previous.eigenvalues.mean(1, keepdims=True))
    common, variances = axes.align(
        scatters,
        axes.reorthogonalize(common) if manner.exact else common,
        sweeps,
        counts[:, None] / values,
        lambda x: x.sum(0, keepdims=True),
    )
    return jnp.broadcast_to(common, scatters.shape), variances


def as_number(value: Any) -> Any:
    """A Python float, unless the value is traced or has axes."""
    return value if isinstance(value, jax.core.Tracer) or np.ndim(value) else float(value)


def positive(variances: Variances) -> Variances:
    """Raise zeros and rounding errors to a floor far below what the data can resolve."""
    floor = jax.lax.stop_gradient(epsilon(variances) ** 2 * variances.max((0, 1)))
    return jnp.where(variances > floor, variances, floor)


def spread(logs: np.ndarray, axis: int | None = None) -> float:
    """The greatest ratio of largest to smallest along `axis`, from logarithms."""
    widest = float((logs.max(axis) - logs.min(axis)).max())
    return math.inf if widest > _LARGEST_LOG else math.exp(widest)
