"""The E-step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._numerics.batching import marked_first
from .._numerics.derivatives import (
    all_finite,
    as_arrays,
    constant_unless,
    differentiated_as,
    is_zero,
    sparse_jvp,
    with_derivative,
)
from .._numerics.elementary import exp_of_negative, log_of_normal, top_and_total
from .._numerics.lanes import divisor, epsilon, identity_like, one_hot_max, over_lanes
from .._numerics.moments import least_variance
from .._numerics.platforms import on_accelerator
from .._numerics.spectrum import with_inverse_axes
from .gaussians import IMPOSSIBLE, Frame, PerRow, unresolved
from .likelihood import TRACE
from .marginals import CentredGaps, ExpandedGaps, sum_patterns
from .rows import Rows, sum_tiles
from .state import Components, Statistics
from .student import student_statistics
from .trimming import kept_shares

# Above this many columns, building the products of columns costs more than it saves.
WIDEST_EXPANDED = 32
# The derivative by the zero weight of a row with a lower log-density could overflow, and is zero.
_FAR_OUT = -1e12
# That by a zero mixing weight is capped at the exponential of this, for each row.
_STEEPEST = 40
# The centred form moves several times the bytes, so that a turn adds about a tenth to an E-step.
_CENTRED_TURNS = 32
# Any frame gives the right result, and so many lanes are enough to choose a good one.
_FRAME_LANES = 256


class Scheme(NamedTuple):
    """The static choices of an E-step."""

    classification: bool = False  # give each row wholly to its best component
    form: str = "centred"  # or "expanded", or "either": expanded while that is accurate
    diagonal: bool = False  # the covariances are, so that products of columns can be skipped
    axis_name: str | None = None  # the mesh axis along which the rows are sharded
    lenient: bool = False  # "either" asks the expanded form for two digits, not for most of them
    lockstep: bool = False  # selects and constant trip counts, at which an accelerator never waits
    pooled: bool = False  # the covariances are equal, so that one scatter will do
    differentiable: bool = False  # set by `differentiable_expect` alone
    by_weights: bool = False  # and differentiable by a mixing weight that is zero

    def margin(self, x: Array) -> float:
        """The least variance, as a share of its second moment, that the expanded form may see."""
        return 300 * epsilon(x) if self.lenient or self.form == "expanded" else least_variance(x)


def posterior(log_joint: PerRow, classification: bool) -> tuple[PerRow, Array, Array]:
    """Each row's unnormalized shares, their sum, and the row's term of the objective."""
    if classification:
        best = one_hot_max(lax.stop_gradient(log_joint))
        score = jnp.where(best, log_joint, 0).sum(0)
        return best.astype(score.dtype), jnp.ones_like(score), score
    if on_accelerator():
        top, total = top_and_total(log_joint)
        return jnp.exp(log_joint - top), total, top + jnp.log(total)
    top = lax.stop_gradient(log_joint).max(0)
    shares = exp_of_negative(log_joint - top)
    total = shares.sum(0)
    return shares, total, top + log_of_normal(total)


def with_unit_weights(components: Components) -> Components:
    """With a weight of 1 for the empty components, which `posterior_with_empty` takes back."""
    return components._replace(weights=jnp.where(components.weights == 0, 1, components.weights))


def posterior_with_empty(log_joint: PerRow, weights: Array) -> tuple[PerRow, Array, Array]:
    """`posterior`, in which a weight of zero is a factor, since its logarithm has no derivative."""
    weights = jnp.pad(weights, (0, len(log_joint) - len(weights)), constant_values=1)[:, None]

    def of_others(log_joint: PerRow, weights: Array) -> tuple[PerRow, Array, Array]:
        return posterior(jnp.where(weights == 0, IMPOSSIBLE, log_joint), False)

    def of_all(log_joint: PerRow, weights: Array) -> tuple[PerRow, Array, Array]:
        shares, total, score = of_others(log_joint, weights)
        ratios = jnp.exp(jnp.minimum(log_joint - score, _STEEPEST))
        gains = jnp.where(weights == 0, weights * ratios, 0)
        return shares + total * gains, total * (1 + gains.sum(0)), score + jnp.log1p(gains.sum(0))

    return differentiated_as(of_all, of_others)(log_joint, weights)


def expect(
    rows: Rows, components: Components, scheme: Scheme, wanted: ArrayLike = True
) -> tuple[Statistics, Float[Array, "..."]]:
    """The statistics of the rows under the components, and the log-likelihood.

    Lanes that are not `wanted` may be inaccurate.
    """
    if rows.tiles.X.ndim == 4:
        return _by_units(rows, components, scheme, wanted)
    if scheme.form != "either":
        return _in_form(rows, components, scheme, None, wanted)
    if scheme.lockstep:
        return _lane_by_lane(rows, components, scheme, wanted)
    origin = _middle(components, wanted)
    return lax.cond(
        _cancels(components, origin, wanted, scheme),
        lambda: _in_form(rows, components, scheme._replace(form="centred"), None),
        lambda: _in_form(rows, components, scheme._replace(form="expanded"), origin),
    )


def differentiable_expect(
    rows: Rows,
    components: Components,
    classification: bool,
    sound: ArrayLike = True,
    orthogonal: bool = False,
    by_weights: bool = False,
) -> tuple[Statistics, Float[Array, ""]]:
    """`expect` for one problem, with derivatives of every order. A failed one passes on none.

    Axes that are known to be `orthogonal` are inverted only for a derivative by them.
    """
    sound = sound & is_valid(components) & all_finite((rows.tiles.weights, rows.likelihood.df))
    # The rows themselves are held constant a tile at a time, since lanes may share them.
    others = rows._replace(tiles=rows.tiles._replace(X=None))
    others, components = constant_unless(sound, (others, components))
    rows = others._replace(tiles=others.tiles._replace(X=rows.tiles.X))
    scheme = Scheme(
        classification, differentiable=True, by_weights=by_weights and not classification
    )
    if orthogonal and not components.spectrum.is_diagonal:
        components = with_derivative(_orthogonal_rule, components, components)
    else:
        components = for_densities(components)
    return expect(rows, components, scheme, sound)


def _orthogonal_rule(components: Components, same: Components, change: Components) -> tuple:
    if is_zero(change.spectrum.rotations):
        return same, as_arrays(components, change)
    return sparse_jvp(for_densities, (components,), (change,))


def derivative_bytes(rows: Rows, components: Components, linearized: bool = False) -> int:
    """About the working memory of one derivative of `differentiable_expect`.

    A `linearized` one is applied many times, by a Krylov method that stores its directions.
    """
    (k, p), length = components.means.shape, rows.tiles.X.shape[-1]
    if not isinstance(length, int):  # a symbolic number of rows
        return 1
    size = components.spectrum.n_entries
    per_row = 4 * p if rows.likelihood.gaps is None else 8 * size
    entries = k * (per_row * length + (192 if linearized else 16) * size) + 2 * rows.tiles.X.size
    return entries * rows.tiles.X.dtype.itemsize


def is_valid(components: Components) -> Array:
    return all_finite(components) & (components.spectrum.eigenvalues > 0).all()


def for_densities(components: Components) -> Components:
    """What the E-step needs of components whose axes may not be orthogonal."""
    weights, _, spectrum = components
    if spectrum.is_diagonal:
        return components
    matrices = jnp.moveaxis(lax.stop_gradient(spectrum.rotations), (1, 2), (-2, -1))
    # An empty component may hold axes that have no inverse.
    usable = (weights > 0) | (jnp.abs(jnp.linalg.slogdet(matrices)[1]) < matrices.shape[-1])
    axes = jnp.where(usable[:, None, None], spectrum.rotations, identity_like(spectrum[1]))
    return components._replace(spectrum=with_inverse_axes(spectrum._replace(rotations=axes)))


def _by_units(
    rows: Rows, components: Components, scheme: Scheme, wanted: ArrayLike
) -> tuple[Statistics, Array]:
    """Each unit of lanes on its own rows. On a CPU all of them take the same form."""
    wanted = jnp.broadcast_to(wanted, components.weights.shape[1:])
    components, wanted = jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], len(rows.tiles.X), -1), -2, 0),
        (components, wanted),
    )

    def each(form: str, origins: Array | None) -> tuple[Statistics, Array]:
        def one(own: Rows, components: Components, origin: Array | None, wanted: Array) -> tuple:
            own = own._replace(n_tiles=rows.n_tiles)
            if form == "either":
                return _lane_by_lane(own, components, scheme, wanted)
            return _in_form(own, components, scheme._replace(form=form), origin)

        found = jax.vmap(one, out_axes=-2)(rows._replace(n_tiles=None), components, origins, wanted)
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), found)

    if scheme.form != "either" or scheme.lockstep:
        return each(scheme.form, None)
    origins = jax.vmap(_middle)(components, wanted)
    cancels = jax.vmap(functools.partial(_cancels, scheme=scheme))(
        components, origins, wanted
    ).any()
    return lax.cond(cancels, lambda: each("centred", None), lambda: each("expanded", origins))


def _lane_by_lane(
    rows: Rows, components: Components, scheme: Scheme, wanted: ArrayLike
) -> tuple[Statistics, Array]:
    """The expanded form for all lanes, and then the centred one for those in which that cancels.

    An accelerator's tile has thousands of lanes, and nearly always some of those.
    """
    origin, frame, cancelling = common_coordinates(components, scheme, wanted)
    found = _in_form(
        rows._replace(frame=frame), components, scheme._replace(form="expanded"), origin
    )

    def redo(state: tuple[Array, Any]) -> tuple[Array, Any]:
        left, found = state
        lanes = marked_first(left, len(left))[: centred_lanes(len(left))]
        some = jax.tree.map(lambda a: a[..., lanes], components)
        better = _in_form(rows.of_lanes(lanes), some, scheme._replace(form="centred"), None)
        placed = jax.tree.map(
            lambda a, b: a.at[..., lanes].set(b, unique_indices=True), found, better
        )
        return left.at[lanes].set(False, unique_indices=True), placed

    return lax.while_loop(lambda state: state[0].any(), redo, (cancelling, found))[1]


def common_coordinates(
    components: Components, scheme: Scheme, wanted: ArrayLike
) -> tuple[Array, Frame | None, Array]:
    """An origin and a frame for the lanes to share, and the lanes that cancel all the same."""
    origin = _middle(components, wanted)
    moved = _moved(components, origin)
    margin = scheme.margin(origin)
    frame = None if scheme.diagonal else _common_frame(moved, margin, wanted)
    return origin, frame, unresolved(moved, margin, frame) & wanted


def centred_lanes(n_lanes: int) -> int:
    """How many of an accelerator's tile take the centred form at a time."""
    return -(-n_lanes // _CENTRED_TURNS)


def _common_frame(centred: Components, margin: float, wanted: ArrayLike) -> Frame:
    """A frame of the lanes' mixtures together. Like `_middle`, it ignores trimmed rows.

    The order of the columns can change the number of lanes that cancel tenfold, and no one order
    suits all tables. The best of three is taken.
    """
    # Evenly spaced lanes could all be starts of one kind.
    lanes = np.sort(np.random.default_rng(0).permutation(len(centred.weights[0]))[:_FRAME_LANES])
    some, wanted = jax.tree.map(
        lambda a: a[..., lanes], (centred, jnp.broadcast_to(wanted, centred.weights.shape[1:]))
    )
    weights, means, spectrum = some
    within, between = (
        _lane_mean((weights[:, None, None] * part).sum(0), wanted)
        for part in (spectrum.scatters, means[:, None] * means[:, :, None])
    )
    covariance = within + between
    widths, variances = within.diagonal(), divisor(covariance.diagonal())
    ordered_by = functools.partial(Frame.of, jnp.zeros_like(variances), covariance)
    inflation = variances * jnp.square(ordered_by(widths).to).sum(0)  # by the other columns
    frames = jax.vmap(ordered_by)(jnp.stack([widths, widths / variances, inflation]))
    counts = (jax.vmap(functools.partial(unresolved, some, margin))(frames) & wanted).sum(1)
    return jax.tree.map(lambda a: a[counts.argmin()], frames)


def _lane_mean(values: Float[Array, "... lanes"], wanted: ArrayLike) -> Array:
    sound = jnp.isfinite(values).all(range(values.ndim - 1)) & wanted
    return jnp.where(sound, values, 0).sum(-1) / jnp.maximum(sound.sum(dtype=values.dtype), 1)


def _middle(components: Components, wanted: ArrayLike) -> Float[Array, " p"]:
    """The mean of the lanes' mixtures, which neither a failed lane nor a trimmed row moves."""
    centres = (components.weights[:, None] * components.means).sum(0)
    return _lane_mean(centres.reshape(len(centres), -1), jnp.ravel(wanted))


def _moved(components: Components, origin: Array) -> Components:
    return components._replace(
        means=components.means - over_lanes(origin, components.means.ndim - 2)
    )


def _cancels(components: Components, origin: Array, wanted: ArrayLike, scheme: Scheme) -> Array:
    return (unresolved(_moved(components, origin), scheme.margin(origin)) & wanted).any()


def _in_form(
    rows: Rows,
    components: Components,
    scheme: Scheme,
    origin: Array | None,
    wanted: ArrayLike = True,
) -> tuple[Statistics, Array]:
    if origin is not None:
        components = _moved(components, origin)
    likelihood, used = rows.likelihood, components.weights[..., None] > 0
    form = likelihood.form(
        with_unit_weights(components) if scheme.by_weights else components,
        expanded=scheme.form == "expanded",
        by_row=scheme.differentiable or scheme.lockstep,
        diagonal=scheme.diagonal,
        pooled=scheme.pooled,
        frame=rows.frame,
    )

    def over_tile(i: Any, term: Callable[..., Any]) -> Any:
        """`term(form, features, members, shares, total, pulls, score)`, summed over any patterns.

        `pulls` are the rows' weights in the moments of t components.
        """
        tile = rows.tiles.take(i)
        tile = tile._replace(X=constant_unless(wanted, tile.X)) if scheme.differentiable else tile
        missing = None if likelihood.gaps is None else jnp.isnan(tile.X)

        def of(own: Any, members: Array | None, gaps: Array | None) -> Any:
            features = likelihood.features(own, tile, origin)
            joint = own.log_joint(features)
            if scheme.differentiable:
                members = (tile.weights != 0) | (joint.min(0, where=used, initial=0) > _FAR_OUT)
                joint = jnp.where(members, joint, 0)
            joint, pulls = likelihood.from_gaussian(joint, own, components.weights, tile, gaps)
            if scheme.by_weights:
                shares, total, score = posterior_with_empty(joint, components.weights)
            else:
                shares, total, score = posterior(joint, scheme.classification)
            if missing is not None:
                score += jnp.where(missing, likelihood.gaps[..., None], 0).sum(-2)
                score = score if members is None else jnp.where(members, score, 0)
            shares = shares[: len(components.weights)]
            return term(own, features, members, shares, total, pulls, score)

        if missing is None or not isinstance(form, CentredGaps | ExpandedGaps):
            return of(form if missing is None else form.given(missing), None, missing)
        return sum_patterns(missing, lambda gaps, members: of(form.given(gaps), members, gaps))

    if rows.likelihood.trim is not None:
        kept = kept_shares(
            rows,
            lambda i: lax.stop_gradient(over_tile(i, lambda *parts: parts[-1])),
            components.weights.shape[1:],
            scheme.axis_name,
            at_once=scheme.lockstep,
            differentiable=scheme.differentiable,
        )

    def sums(i: Any) -> tuple[Any, Any, Array]:
        def term(own: Any, features: Any, members: Any, *parts: Any) -> Any:
            shares, total, pulls, score = parts
            weights = (
                rows.tiles.weights[i]
                if rows.likelihood.trim is None
                else rows.tiles.weights[i] * kept(i)
            )
            weights = weights if members is None else jnp.where(members, weights, 0)
            shares *= weights / total
            terms = shares, None if pulls is None else shares * pulls, weights * score
            if not scheme.differentiable:
                # The density of a row without weight may have overflowed.
                terms = jax.tree.map(lambda a: jnp.where(weights == 0, 0, a), terms)
            shares, pulled, scores = terms
            if pulled is None:
                return own.moments(features, shares), None, scores.sum(-1)
            plain = () if likelihood.gaps is None else (shares,)
            return own.moments(features, pulled, *plain), shares.sum(-1), scores.sum(-1)

        return over_tile(i, term)

    moments, counts, objective = sum_tiles(rows, sums, scheme.axis_name)
    statistics = form.statistics(moments)
    if origin is not None:
        # An empty component keeps its place, as it does in the centred form.
        means = jnp.where(statistics.counts[:, None] > 0, statistics.means, components.means)
        statistics = statistics._replace(means=means + over_lanes(origin, means.ndim - 2))
    if likelihood.df is not None:
        statistics = student_statistics(statistics, counts, likelihood.means)
    if likelihood.equal is not None:
        counts = jnp.where(components.weights > 0, jnp.maximum(statistics.counts, TRACE), 0)
        statistics = statistics._replace(counts=counts)
    return statistics, objective
