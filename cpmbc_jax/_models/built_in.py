"""What the package's own families share, and how a subclass of one takes over its eigenvalues."""

import dataclasses
import numbers
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics.derivatives import all_finite, constant_unless
from .._numerics.lanes import broadcasting, floating
from .._numerics.moments import as_matrices
from .._numerics.shapes import Members, PerComponent, Variances
from .._numerics.spectrum import Spectrum
from .base import CovarianceModel, Manner
from .maximize import maximize


class BuiltIn(CovarianceModel):
    """A family that gives `_eigenvalue_step`, which sees the lanes, in place of `eigenvalues`.

    A subclass that overrides `eigenvalues` is treated as any user's model is: the override is
    called in every M-step, and nothing is assumed about its bounds or its scale.
    """

    _ratio_names: ClassVar[tuple[str, ...]] = ()

    @property
    def is_built_in(self) -> bool:
        return type(self).eigenvalues is BuiltIn.eigenvalues

    @broadcasting
    def eigenvalues(
        self, variances: Float[ArrayLike, "k p"], counts: Float[ArrayLike, " k"]
    ) -> Float[Array, "k p"]:
        variances = floating(variances)
        if variances.ndim != 2 or jnp.shape(counts) != variances.shape[:1]:
            raise ValueError(
                "variances and counts must have shapes (k, p) and (k,); "
                f"found {variances.shape} and {jnp.shape(counts)}"
            )
        self.check_components(len(variances))
        dtype, problem = variances.dtype, (self._on_fixed_axes(), jnp.asarray(counts))
        problem = jax.tree.map(lambda a: jnp.asarray(a, dtype), problem)
        valid = self._is_valid(len(variances))
        sound = valid & all_finite((variances, problem[1]))
        (model, counts), variances = constant_unless(sound, (problem, variances))
        scatters = variances if model.rotation == "I" else as_matrices(variances)
        return jnp.where(valid, maximize(model, counts, scatters, None).variances, jnp.nan)

    def _on_fixed_axes(self) -> CovarianceModel:
        """A model whose M-step, for diagonal scatters, gives the family's `eigenvalues`."""
        return FixedAxes(self, None)

    def _eigenvalue_step(
        self,
        variances: Variances,
        counts: PerComponent,
        previous: Variances,
        members: Members | None,
        manner: Manner,
    ) -> Variances:
        """The family's own `_eigenvalues`."""
        raise NotImplementedError

    def _n_rotations(self, k: Any) -> Any:
        return {"I": 0, "E": 1, "V": k}[self.rotation]

    def _step_is_optimal(self) -> Any:
        """Whether one `_eigenvalue_step` reaches the best eigenvalues: in all lanes, or in each."""
        return True

    def _eigenvalues(self, *problem: Any) -> Variances:  # type: ignore[override]
        return (self._eigenvalue_step if self.is_built_in else super()._eigenvalues)(*problem)

    def _needs_one_step(self) -> Any:
        return super()._needs_one_step() and (not self.is_built_in or self._step_is_optimal())

    def _is_valid(self, k: ArrayLike) -> Any:
        return jnp.stack([getattr(self, name) >= 1 for name in self._ratio_names]).all()

    def _check_ratios(self) -> None:
        """Refuse constants below 1, and make plain numbers floats so that they trace alike."""
        for name in self._ratio_names:
            value = getattr(self, name)
            if isinstance(value, jax.core.Tracer) or (type(value) is float and value >= 1):
                continue
            values = np.asarray(value)
            if values.dtype.kind not in "fiu" and not isinstance(value, numbers.Real):
                raise ValueError(f"{name} must be a number of at least 1, not {value!r}")
            if not np.all(values >= 1):
                raise ValueError(
                    f"{name} bounds a ratio of largest to smallest, so it must be at least 1, "
                    f"not {value}; use inf for no bound"
                )
            if values.ndim == 0 and not isinstance(value, jax.Array):
                object.__setattr__(self, name, float(value))


@dataclasses.dataclass(frozen=True)
class FixedAxes(CovarianceModel):
    """A family's own steps for the eigenvalues, with the axes and the classes held as they are."""

    family: BuiltIn
    members: Members | None

    rotation = "I"

    def _eigenvalues(
        self,
        variances: Variances,
        counts: PerComponent,
        previous: Variances,
        members: Members | None,
        manner: Manner,
    ) -> Variances:
        return self.family._eigenvalue_step(variances, counts, previous, self.members, manner)

    def _needs_one_step(self) -> Any:
        return self.family._step_is_optimal()

    def _has_traced_closure(self, spectrum: Spectrum) -> bool:
        return False
