"""The E-step and the loop for one problem, which `vmap` turns into tiles of lanes."""

import functools
import math
from typing import NamedTuple

import jax
from jax import lax
from jaxtyping import Array, ArrayLike

from .._models.base import CovarianceModel
from .._numerics.batching import Batch, Target, batchable, lanes_in_cache
from .._numerics.derivatives import is_zero, sparse_jvp, with_derivative
from .._numerics.lanes import epsilon
from .._numerics.rotations import departure_from_orthogonal
from .._numerics.spectrum import Spectrum, n_entries
from .._numerics.tiled_derivatives import in_tiles
from .expectation import (
    WIDEST_EXPANDED,
    Scheme,
    centred_lanes,
    derivative_bytes,
    differentiable_expect,
    expect,
    for_densities,
)
from .loop import Controls, Method, State, begin, pending, run
from .rows import Observed, as_rows, rows_of_tile, tile_with_gaps, without_padding
from .state import Components, Statistics

_CPU_LANES, _CPU_ROWS = 32, 96
# An accelerator's tile has at least these rows, and more where its lanes are few.
_ACCELERATOR_ROWS, _ACCELERATOR_ENTRIES = 768, 1 << 19
# Up to this many tiles of rows, reading the padding costs less than asking where it begins.
_MOST_READ_BLINDLY = 16


class Start(NamedTuple):
    """What a run has of its own."""

    model: CovarianceModel
    statistics: Statistics
    previous: Spectrum
    controls: Controls


def _tiling(
    batch: Batch, spectrum: Spectrum, scheme: Scheme, target: Target
) -> tuple[int, int, Scheme]:
    """The lanes and the rows of a tile, and the scheme that suits them."""
    observed, diagonal = batch.data, spectrum.is_diagonal
    scheme = scheme._replace(
        lockstep=bool(target.accelerator), diagonal=scheme.diagonal or diagonal
    )
    # Gaps cost diagonal covariances no factorization.
    X, has_gaps = observed.table.X, observed.likelihood.gaps is not None and not diagonal
    (n, p), k = X.shape[-2:], spectrum.eigenvalues.shape[-2]
    if p > WIDEST_EXPANDED and not (scheme.diagonal and not has_gaps):
        scheme = scheme._replace(form="centred")
    length, by_row = min(_CPU_ROWS, n), scheme.lockstep and has_gaps
    # The entries that a lane holds for each row of a tile.
    per_row = k * (8 * p * p if by_row else 3 if scheme.form == "expanded" else 3 * p)
    if scheme.lockstep and scheme.form == "either" and not by_row:
        n_lanes = min(batch.n_lanes, target.lanes)
        per_row = 3 * k + per_row * centred_lanes(n_lanes) // n_lanes
    if target.accelerator:
        room = min(_ACCELERATOR_ENTRIES, target.budget // (32 * k * p))
        lanes = min(math.prod(batch.shape), target.lanes)
        length = min(max(int(room) // lanes, _ACCELERATOR_ROWS), n)
        if by_row:
            fitting = int(target.budget // (2 * lanes * per_row * X.itemsize))
            length, scheme = min(length, max(fitting, 16)), scheme._replace(form="centred")
    elif has_gaps:
        length = min(tile_with_gaps(n), n)
    # Whole columns are held for each lane that has its own, and for trimming.
    columns = sum(a.shape[:-1] != (1,) * (a.ndim - 1) for a in jax.tree.leaves(observed.table)[1:])
    columns += (observed.likelihood.trim is not None) + p * (X.size > n * p)
    entries = per_row * length + 32 * k * n_entries(p, diagonal)
    on_cpu = lanes_in_cache(k, n_entries(p, diagonal), _CPU_LANES)
    return (
        target.width(on_cpu, X.itemsize * (entries + 2 * columns * n)),
        length,
        scheme,
    )


def expectation(
    observed: Observed, components: Components, classification: bool
) -> tuple[Statistics, Array]:
    """The E-step. It is differentiable."""

    def single(observed: Observed, components: Components) -> tuple[Statistics, Array]:
        return expect(as_rows(observed), for_densities(components), Scheme(classification))

    def tiled(batch: Batch, target: Target) -> tuple[Statistics, Array]:
        either = Scheme(classification, "either")
        width, length, scheme = _tiling(batch, batch.own.spectrum, either, target)

        def tile(data: Observed, own: Components) -> tuple[Statistics, Array]:
            if not own.spectrum.is_diagonal:
                # Inverting the axes costs a third of an E-step, and an M-step's do not need it.
                departure = departure_from_orthogonal(own.spectrum.rotations)
                needed = (departure > 64 * epsilon(departure)).any()
                own = lax.cond(needed, for_densities, lambda own: own, own)
            return expect(rows_of_tile(data, length), own, scheme)

        return batch.map(width, tile)

    def rule(inputs: tuple, value: tuple, changes: tuple) -> tuple[tuple, tuple]:
        size = derivative_bytes(as_rows(inputs[0]), inputs[1])
        by_weights = not is_zero(changes[1].weights)

        def plain(observed: Observed, components: Components) -> tuple[Statistics, Array]:
            rows = as_rows(observed)
            return differentiable_expect(rows, components, classification, by_weights=by_weights)

        return value, in_tiles(
            lambda *both: sparse_jvp(plain, *both)[1], inputs, changes, value, size
        )

    weights, means, (_, rotations) = components
    like = Statistics(weights, means, means if rotations is None else rotations), weights[0]
    value = batchable(single, tiled, (observed, components), like, Target())
    return with_derivative(rule, (observed, components), value)


def settle(observed: Observed, start: Start, method: Method, target: Target) -> State:
    """A whole run, which has no derivative. Alone it uses the centred form."""

    def first(start: Start) -> State:
        return begin(start.statistics, start.previous, method)

    def single(observed: Observed, start: Start) -> State:
        alone = method._replace(scheme=Scheme(method.scheme.classification))
        return run(as_rows(observed), start.model, first(start), start.controls, alone)

    def tiled(batch: Batch, target: Target) -> State:
        width, length, scheme = _tiling(batch, batch.own.previous, method.scheme, target)
        return batch.iterate(
            width,
            first,
            functools.partial(_advance, method._replace(scheme=scheme), length),
            lambda start, state, count: pending(state, start.controls, count),
        )

    closure = start.model._has_traced_closure(start.previous)
    return batchable(single, tiled, (observed, start), first(start), target, closure)


def _advance(
    method: Method,
    length: int,
    observed: Observed,
    start: Start,
    state: State,
    first: ArrayLike,
    last: ArrayLike,
) -> State:
    rows = rows_of_tile(observed, length)
    few = rows.tiles.X.shape[-3] <= _MOST_READ_BLINDLY or rows.likelihood.gaps is not None
    if method.scheme.lockstep and few:
        rows = rows._replace(n_tiles=None)
    elif not method.scheme.lockstep and rows.n_tiles is None:
        rows = without_padding(rows)
    return run(rows, start.model, state, start.controls, method, first, last)
