"""The E-step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.lanes import one_hot_max
from .gaussians import IMPOSSIBLE, Centred, Expanded, PerRow, unresolved
from .rows import Rows, sum_tiles
from .state import Components, Statistics
from .trimming import kept_shares

# With this margin the expanded form has ten correct digits in float64.
_ACCURATE = 1e-6


class Scheme(NamedTuple):
    """The static choices of an E-step."""

    classification: bool = False  # give each row wholly to its best component
    form: str = "centred"  # or "expanded", or "either": expanded while that is accurate
    diagonal: bool = False  # the covariances are, so that products of columns can be skipped
    axis_name: str | None = None  # the mesh axis along which the rows are sharded


def posterior(log_joint: PerRow, classification: bool) -> tuple[PerRow, Array, Array]:
    """Each row's unnormalized shares, their sum, and the row's term of the objective."""
    if classification:
        best = one_hot_max(lax.stop_gradient(log_joint))
        score = jnp.where(best, log_joint, 0).sum(0)
        return best.astype(score.dtype), jnp.ones_like(score), score
    top = lax.stop_gradient(log_joint).max(0)
    shares = jnp.exp(log_joint - top)
    total = shares.sum(0)
    return shares, total, top + jnp.log(total)


def expect(
    rows: Rows, components: Components, scheme: Scheme
) -> tuple[Statistics, Float[Array, "..."]]:
    """The statistics of the rows under the components, and the log-likelihood."""
    if scheme.form == "either":
        return lax.cond(
            unresolved(components, _ACCURATE).any(),
            lambda: expect(rows, components, scheme._replace(form="centred")),
            lambda: expect(rows, components, scheme._replace(form="expanded")),
        )
    expanded = scheme.form == "expanded"
    form: Any = Expanded(components, scheme.diagonal) if expanded else Centred(components)

    def assign(i: Any) -> tuple[Array, PerRow, Array, Array]:
        features = form.features(rows.x[i])
        joint = form.log_joint(features)
        if rows.labels is not None:
            component = lax.broadcasted_iota(jnp.int32, joint.shape, 0)
            allowed = (rows.labels[i] < 0) | (rows.labels[i] == component)
            joint = jnp.where(allowed, joint, 10 * IMPOSSIBLE)
        return features, *posterior(joint, scheme.classification)

    if rows.trim is not None:
        lanes = components.weights.shape[1:]
        kept = kept_shares(
            lax.stop_gradient(rows),
            lambda i: lax.stop_gradient(assign(i)[-1]),
            lanes,
            scheme.axis_name,
        )

    def sums(i: Any) -> tuple[Any, Array]:
        features, shares, total, score = assign(i)
        weights = rows.weights[i] if rows.trim is None else rows.weights[i] * kept(i)
        return form.moments(features, shares * (weights / total)), (weights * score).sum(-1)

    moments, objective = sum_tiles(rows, sums, scheme.axis_name)
    return form.statistics(moments), objective
