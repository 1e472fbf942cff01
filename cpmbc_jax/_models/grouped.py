"""Classes of covariance matrices: G-CPC and G-PROP of Rodríguez-Vítores and Matrán (2024).

The partition is not stored. The members of a class have the same axes, and so it is read off the
previous covariances; those that are in no partition yet are grouped around the most unlike ones.
"""

import copy
import dataclasses
import math
import numbers
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._numerics import rotations as axes
from .._numerics.eigenvectors import eigenvectors
from .._numerics.lanes import einsum, one_hot_max, over_lanes
from .._numerics.shapes import (
    Members,
    PerComponent,
    Variances,
    best_shapes,
    best_volumes,
    class_totals,
    from_classes,
    pooled_shapes,
    volumes_of,
)
from .._numerics.spectrum import Spectrum
from .base import Bounds, CovarianceModel, Manner, log_of_bound, positive, spread
from .built_in import BuiltIn, FixedAxes

_N_GUESSES = 128


class _Classes(BuiltIn):
    """The M-step, for `n_classes` classes held in `slots` places."""

    n_classes: Any
    c_vol: Any
    c_sh: Any
    proportional: Any
    slots: Any

    rotation = "G"
    _ratio_names = ("c_vol", "c_sh")
    _given_members: Members | None = None

    def _is_valid(self, k: ArrayLike) -> Any:
        return super()._is_valid(k) & (self.n_classes <= k)

    def _prototypes(self, counts: PerComponent, spectrum: Spectrum) -> tuple[Members, Members]:
        """One component of each class, each as unlike the earlier ones as can be; the classes."""
        k, lanes = len(counts), counts.ndim - 1
        traits = spectrum.rotations.reshape(k, -1, *counts.shape[1:])
        if self.proportional:
            logs = jnp.log(spectrum.eigenvalues)
            traits = jnp.concatenate([traits, logs - logs.mean(1, keepdims=True)], 1)
        index = over_lanes(jnp.arange(k, dtype=counts.dtype), lanes)

        def add(nearest: Array, slot: Array) -> tuple[Array, Any]:
            chosen = one_hot_max(nearest) & (nearest >= 0) & (slot < self.n_classes)
            apart = jnp.square(traits - jnp.where(chosen[:, None], traits, 0).sum(0)).sum(1)
            # Equal components are dealt round the classes in turn.
            apart = jnp.where(index % self.n_classes == slot, apart + 1e-20, apart + 2e-20)
            apart = jnp.where(chosen, -1, jnp.where(chosen.any(0), apart, jnp.inf))
            return jnp.minimum(nearest, apart), (chosen, apart)

        unseen = jnp.where(counts > 0, jnp.inf, -jnp.ones_like(counts))
        _, (chosen, apart) = lax.scan(add, unseen, jnp.arange(self.slots, dtype=counts.dtype))
        return chosen.astype(counts.dtype), one_hot_max(-apart).astype(counts.dtype)

    def _members(self, counts: PerComponent, spectrum: Spectrum) -> Members:
        return self._prototypes(counts, spectrum)[1]

    def _regroup(
        self, counts: PerComponent, scatters: Array, previous: Spectrum
    ) -> tuple[Members, Spectrum]:
        """Move each component to the class that suits it best, but leave one in every class."""
        prototypes, members = self._prototypes(counts, previous)
        used = prototypes.any(1)
        volumes = volumes_of(previous.eigenvalues)[:, None]
        rotations = einsum("gk...,kab...->gab...", prototypes, previous.rotations)
        turned = einsum("kab...,gbc...->gkac...", scatters, rotations)
        variances = (rotations[:, None] * turned).sum(2)
        flat = positive(variances.reshape(-1, *variances.shape[2:]))
        if self.proportional:
            shapes = class_totals(prototypes, previous.eigenvalues / volumes)[:, None]
            shapes = jnp.where(shapes > 0, shapes, 1)
        else:
            shapes = best_shapes(flat, self.c_sh).reshape(variances.shape)
        # At any fixed volume, the objective increases with this misfit.
        misfit = jnp.log((flat.reshape(variances.shape) / shapes).mean(2))
        gains = jnp.where(used[:, None], (members * misfit).sum(0) - misfit, -jnp.inf)
        gain = gains.max(0)
        keenness = jnp.where((members > 0) & (counts > 0), counts * gain, jnp.inf)
        stays = (one_hot_max(-jnp.swapaxes(keenness, 0, 1)) & used).any(1)
        moves = ~stays & (gain > 1e-12)
        members = jnp.where(moves, one_hot_max(gains).astype(members.dtype), members)
        fitted = volumes * (members[:, :, None] * shapes).sum(0)
        values = jnp.where(moves[:, None] | self.proportional, fitted, previous.eigenvalues)
        return members, Spectrum(values, einsum("gk...,gab...->kab...", members, rotations))

    def conditional_step(
        self, counts: Array, scatters: Array, previous: Spectrum, sweeps: ArrayLike, manner: Manner
    ) -> Spectrum:
        members, (values, rotations) = self._regroup(counts, scatters, previous)
        rotations, variances = axes.align(
            scatters,
            axes.reorthogonalize(rotations) if manner.exact else rotations,
            sweeps,
            counts[:, None] / values,
            lambda x: from_classes(members, class_totals(members, x)),
        )
        values = self._eigenvalues(positive(variances), counts, values, members, manner)
        return Spectrum(values, rotations)

    def _knowing(self, members: Members | None) -> Self:
        model = copy.copy(self)
        object.__setattr__(model, "_given_members", members)
        return model

    def _on_fixed_axes(self) -> CovarianceModel:
        """Outside an M-step no classes are given, and proportional ones must be searched for."""
        if self.proportional and self._given_members is None:
            return _TracedClasses(self.n_classes, self.c_vol, self.c_sh, True, self.slots)
        return FixedAxes(self, self._given_members)

    def _step_is_optimal(self) -> Any:
        return not self.proportional

    def _eigenvalue_step(
        self,
        variances: Variances,
        counts: PerComponent,
        previous: Variances,
        members: Members | None,
        manner: Manner,
    ) -> Variances:
        if self.proportional:
            assert members is not None
            volumes = volumes_of(previous)
            shapes = pooled_shapes(variances, volumes, counts, members, self.c_sh)
        else:
            shapes = best_shapes(variances, self.c_sh)
        return best_volumes(variances, shapes, counts, self.c_vol)[:, None] * shapes

    def starting_guesses(self, scatters: Float[Array, "k p p"]) -> Spectrum:
        # Lanes in which randomly chosen matrices found the classes.
        k = len(scatters)
        rotations = eigenvectors(scatters)
        values = positive(axes.variances_along(scatters, rotations))
        shapes = best_shapes(values, jnp.minimum(self.c_sh, 1e6))
        rng = np.random.default_rng(0)
        orders = np.stack([rng.permutation(k) for _ in range(_N_GUESSES)])
        places = np.argsort(orders, 1).astype(np.int32) % jnp.int32(self.n_classes)
        founders = jnp.take_along_axis(orders.astype(np.int32), places, 1)
        return Spectrum(
            jnp.moveaxis(shapes[founders] * values.mean(1, keepdims=True), 0, -1),
            jnp.moveaxis(rotations[founders], 0, -1),
        )


@dataclasses.dataclass(frozen=True)
class _TracedClasses(_Classes):
    """A grouped model whose number of classes is traced, so that every G shares one kernel."""

    n_classes: Any
    c_vol: Any
    c_sh: Any
    proportional: bool
    slots: int

    static = ("proportional", "slots")


@dataclasses.dataclass(frozen=True)
class _Grouped(_Classes):
    n_classes: int
    c_vol: Any = 100
    c_sh: Any = 100

    static = ("n_classes",)
    suffix: ClassVar[str]

    def __post_init__(self) -> None:
        if not isinstance(self.n_classes, numbers.Integral) or self.n_classes < 1:
            raise ValueError(f"n_classes must be a positive integer, not {self.n_classes!r}")
        object.__setattr__(self, "n_classes", int(self.n_classes))
        self._check_ratios()

    @property
    def slots(self) -> int:
        """Internal. The number of classes that a kernel has room for."""
        return self.n_classes

    @property
    def name(self) -> str:
        return f"{self.n_classes}-{self.suffix}"

    def n_covariance_parameters(self, k: Any, p: int) -> Any:
        # Section 2 of the paper, where the constants take nothing off.
        return k + self._n_shapes(k) * (p - 1) + self.n_classes * p * (p - 1) / 2

    def ratios(self, eigenvalues: np.ndarray) -> dict[str, float]:
        k, p = eigenvalues.shape
        logs = np.log(eigenvalues)
        found = {"c_vol": spread(logs.mean(1))} if k > 1 else {}
        return found | ({"c_sh": spread(logs, 1)} if p > 1 else {})

    def _n_shapes(self, k: int) -> int:
        return self.n_classes if self.proportional else k

    def check_components(self, k: int) -> None:
        if self.n_classes > k:
            raise ValueError(
                f"{self.name} has {self.n_classes} classes, more than the {k} components that "
                f"must fill them; use at most {k} classes"
            )

    def implied_bounds(self, k: Any, p: int) -> Bounds | None:
        if not self.is_built_in:
            return None
        ratios = (log_of_bound(self.c_vol), log_of_bound(self.c_sh), math.inf, math.inf, math.inf)
        return Bounds(self.n_classes, self._n_shapes(k), *ratios).closed(k, p)

    def for_shared_kernel(self, k: int, p: int) -> CovarianceModel:
        if not self.is_built_in:
            return self
        slots = min(k, 8 * math.ceil(self.n_classes / 8))
        return _TracedClasses(
            float(self.n_classes), self.c_vol, self.c_sh, self.proportional, slots
        )

    def covariance_classes(self, spectrum: Spectrum) -> np.ndarray:
        # Classes numbered in the order of their first members.
        values, rotations = map(np.asarray, spectrum)
        traits = rotations.reshape(len(values), -1)
        if self.proportional:
            traits = np.hstack([traits, np.log(values / values[:, :1])])
        first = np.array([(np.abs(traits - row).max(1) < 1e-9).argmax() for row in traits])
        # Classes that came out alike, as all do with one column, can be told apart at will.
        spare = np.flatnonzero(first != np.arange(len(first)))
        spare = spare[: max(self.n_classes - len(set(first)), 0)]
        first[spare] = spare
        return np.unique(first, return_inverse=True)[1]


@dataclasses.dataclass(frozen=True)
class GroupedCPC(_Grouped):
    """Covariances in classes that each share their principal axes (G-CPC in the 2024 paper).

    Args:
        n_classes: The number of classes. The fit finds which components belong to each.
        c_vol: The bound on the ratio of the largest volume to the smallest.
        c_sh: The bound on the ratio of the eigenvalues within a component.

    Raises:
        ValueError: If a bound is below 1, or `n_classes` is not a positive integer.
    """

    proportional = False
    suffix = "CPC"


@dataclasses.dataclass(frozen=True)
class GroupedProportional(_Grouped):
    """Covariances in classes of proportional matrices (G-PROP in the 2024 paper).

    Args:
        n_classes: The number of classes. The fit finds which components belong to each.
        c_vol: The bound on the ratio of the largest volume to the smallest.
        c_sh: The bound on the ratio of the eigenvalues within a component.

    Raises:
        ValueError: If a bound is below 1, or `n_classes` is not a positive integer.
    """

    proportional = True
    suffix = "PROP"
