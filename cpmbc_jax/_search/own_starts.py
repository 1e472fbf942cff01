"""A search that the user puts together: random starts, and a run from one of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._docstrings import PURE, documented
from .._ecm.arguments import (
    checked_active,
    checked_components,
    checked_key,
    checked_rows,
    checked_table,
    jitted,
    with_fixed,
)
from .._ecm.solve import MAX_ITER, SolveInfo, solve_observed
from .._ecm.starts import draw_starts, flat_uniforms, n_drawn
from .._ecm.state import Components, Mixture, check_shapes, to_mixture
from .._models.base import CovarianceModel
from .._numerics.lanes import epsilon
from .._numerics.spectrum import Spectrum, decompose, n_entries
from .._runtime.chunks import padded_length
from .._runtime.ready import Padding, capacity_of, padded_count, ready_kernels

# Up to so many starts share a kernel, as long as this much work, a few milliseconds, draws them.
_MOST_SHARING, _SHARED_WORK = 256, 2e7


def _padded_starts(arguments: dict[str, Any]) -> Padding:
    n_starts, (*mapped, n, p) = arguments["n_starts"], arguments["X"].shape
    diagonal = arguments.get("diagonal", False)
    work = arguments["k"] * p * (padded_length(n) + 10 * n_entries(p, diagonal))
    least = 1 if mapped else max(min(_SHARED_WORK // work, _MOST_SHARING), 1)
    count = padded_count(n_starts, least)
    return Padding(
        {"n_starts": count}, arguments["k"], capacity_of(count), diagonal, n_results=n_starts
    )


def _one_lane(arguments: dict[str, Any]) -> Padding:
    start = arguments["start"]
    return Padding({}, k=start.weights.shape[-1], n_lanes=1, diagonal=start.rotations is None)


@jitted("k", "n_starts", "diagonal", eager=ready_kernels(_padded_starts))
@documented(PURE)
def random_starts(
    key: PRNGKeyArray,
    X: Float[ArrayLike, "n p"],
    k: int,
    n_starts: int,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    active: ArrayLike | None = None,
    diagonal: bool = False,
) -> Mixture:
    """Draw random starts for `solve`, which makes them satisfy its model.

    Rows are drawn in proportion to their weights.

    Returns:
        A `Mixture` whose arrays have a first axis of starts.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    key, X = checked_key(key), checked_table(X)
    n_starts = capacity_of(n_starts)
    if k < 1 or n_starts < 1:
        raise ValueError(f"k and n_starts must be positive, not {k} and {n_starts}")
    shares = (
        jnp.ones_like(X[:, 0]) if sample_weight is None else jnp.asarray(sample_weight, X.dtype)
    )
    check_shapes(X=(X, "np"), sample_weight=(shares, "n"))
    active, valid = checked_active(active, k)
    uniforms = flat_uniforms(key, (n_starts, k, n_drawn(X.shape[1], diagonal)), X.dtype)
    with jax.default_matmul_precision("highest"):
        used = jnp.full(n_starts, active)
        weights, means, scatters = draw_starts(
            jnp, X, shares, uniforms, used=used, diagonal=diagonal
        )
    weights = jnp.where(valid & (shares >= 0).all(), weights, jnp.nan)
    if diagonal:
        values, rotations = scatters, None
    else:
        values, rotations = jax.vmap(decompose)(scatters)
        values = jnp.maximum(values, epsilon(X) * values[..., :1])
    return to_mixture(Components(weights, means, Spectrum(values, rotations)))


@jitted("likelihood", "missing", "accelerate", eager=ready_kernels(_one_lane))
@documented(PURE)
def solve(
    X: Float[ArrayLike, "n p"],
    start: Mixture,
    model: CovarianceModel,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike | None = None,
    missing: str = "error",
    noise: Any = False,
    fixed: Any = None,
    accelerate: bool = False,
    df: ArrayLike | None = None,
) -> tuple[Mixture, SolveInfo]:
    """Run EM from one start until it converges.

    The start is first made to satisfy the model's constraints. No later step lowers the objective.
    A run has converged when the steps that are still to come would move no parameter by `tol`.
    Where rounding errors are larger than that, it has converged once it has stayed in place for
    long enough.

    The derivatives are those of the fixed point, so that there are none by `start`.

    Args:
        start: The first parameters. If they leave no weight for any noise, it gets a tenth.
        accelerate: Whether to extrapolate every third step (SQUAREM). Overlapping groups then need
            far fewer iterations, though a start may end at another optimum. It is static.

    Returns:
        The fitted `Mixture`, and a `SolveInfo`. Check its `converged`, since nothing here can warn.
        After a collapse, the mixture is the last valid one.

    Raises:
        ValueError: If an argument has the wrong shape or type.

    Example:
        >>> X = cp.dataset("iris")[0].to_numpy()
        >>> starts = cp.random_starts(jax.random.key(0), X, 3, 8)
        >>> mixtures, info = jax.vmap(cp.solve, (None, 0, None))(X, starts, cp.EigenRatio(16))
        >>> mixtures.means.shape
        (8, 3, 4)
    """
    observed = checked_rows(
        checked_table(X, start), sample_weight, labels, trim, missing, noise, df
    )
    k = len(checked_components(start, observed.table.X, "start").weights)
    observed = with_fixed(observed, fixed, k)
    return solve_observed(observed, start, model, likelihood, max_iter, tol, accelerate)
