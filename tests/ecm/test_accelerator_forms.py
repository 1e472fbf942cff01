"""The forms that the pure level takes on an accelerator, against those of a CPU."""

import functools
from unittest import mock

import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, data, group_mixture

import cpmbc_jax as cp
from cpmbc_jax._ecm import gaussians
from cpmbc_jax._ecm.expectation import Scheme, centred_lanes, common_coordinates, expect
from cpmbc_jax._ecm.likelihood import Likelihood
from cpmbc_jax._ecm.rows import Observed, rows_of_tile
from cpmbc_jax._ecm.state import to_components
from cpmbc_jax._ecm.table import Table
from cpmbc_jax._numerics.lanes import lanes_last
from cpmbc_jax._numerics.platforms import tracing_for
from cpmbc_jax._numerics.rotations import diagonalize

N_LANES, RNG = 40, np.random.default_rng(0)
# Far apart, so that the expanded form cancels in the lanes whose components are tight.
DISTANT = IRIS + 3e4 * np.eye(4)[SPECIES]
HARD = np.arange(N_LANES) % 8 == 3


def mixed_lanes(n_units):
    tight = group_mixture(DISTANT, SPECIES)
    factors = np.where(HARD, 1, 1e8) * RNG.uniform(1, 2, N_LANES)
    each = (tight._replace(volumes=tight.volumes * f, weights=tight.weights * 0.9) for f in factors)
    lanes = jax.tree.map(lambda *parts: np.stack(parts, -1), *map(to_components, each))
    return jax.tree.map(lambda a: np.concatenate([a] * n_units, -1), lanes)


def for_each_lane(*shape, low=0.5, high=2.0):
    return RNG.uniform(low, high, (1, N_LANES, *shape))


TABLE = Table(DISTANT[None, None], np.ones((1, 1, 150)))
OPTIONS = {
    "plain": ({}, {}),
    "by lane": (
        {"weights": for_each_lane(150), "labels": np.where(for_each_lane(150) < 0.7, SPECIES, -1)},
        {
            "trim": for_each_lane(low=0, high=0.2),
            "noise": for_each_lane(4, low=9, high=11),
            "df": for_each_lane(low=3, high=9),
        },
    ),
    "two tables": ({"X": np.stack([DISTANT, DISTANT[::-1] + 0.1])[:, None]}, {}),
}


@pytest.mark.parametrize(("rows", "options"), OPTIONS.values(), ids=OPTIONS)
def test_each_lane_takes_the_form_that_it_needs(rows, options, x64):
    observed = Observed(TABLE._replace(**rows), Likelihood(**options))
    rows, lanes = rows_of_tile(observed, 64), mixed_lanes(len(observed.table.X))
    scheme = Scheme(form="either", lockstep=True)
    with tracing_for(True):
        cancelling = common_coordinates(lanes, scheme, True)[2]
        found = jax.jit(functools.partial(expect, scheme=scheme))(rows, lanes)
    np.testing.assert_array_equal(cancelling[:N_LANES], HARD)
    assert HARD.sum() > centred_lanes(N_LANES)  # which therefore take several turns
    expected = jax.jit(functools.partial(expect, scheme=Scheme()))(rows, lanes)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-5)
    jax.tree.map(close, found, expected)


@pytest.mark.parametrize("standardized", [False, True])
def test_most_lanes_of_a_wide_tile_take_the_fast_e_step(standardized):
    X = data("olive", standardized)[0].astype("float32")
    starts = cp.random_starts(jax.random.key(0), X, 7, 128)
    mixtures = jax.vmap(lambda s: cp.solve(X, s, cp.EigenRatio(128), max_iter=12)[0])(starts)
    lanes = lanes_last(to_components(mixtures))
    assert common_coordinates(lanes, Scheme(form="either"), True)[2].mean() < 1 / 6


@pytest.mark.parametrize("tiny", [1e-39, 1e-44])
def test_a_subnormal_count_is_an_empty_component(tiny):
    """NumPy keeps subnormal numbers, as a GPU does, whereas XLA flushes them on a CPU."""
    counts = np.float32([64, tiny])
    with mock.patch.object(gaussians, "jnp", np):
        found = gaussians.from_moments(
            counts,
            counts[:, None] * np.float32([1, 2]),
            counts[:, None, None] * np.eye(2, dtype="f4"),
        )
    assert isinstance(found.means, np.ndarray) and found.counts.tolist() == [64, 0]
    assert all(np.isfinite(part).all() for part in found)


def test_the_forced_plan_takes_a_gpus_branches(monkeypatch):
    def library_calls(platform):
        starts = jax.tree.map(lambda a: np.stack([a] * 32), group_mixture(IRIS, SPECIES))
        traced = jax.jit(jax.vmap(lambda s: cp.solve(IRIS, s, cp.EigenRatio(8)))).trace(starts)
        return traced.lower(lowering_platforms=(platform,)).as_text().count("syevd")

    monkeypatch.delenv("CPMBC_PLAN", raising=False)
    jax.clear_caches()
    on_a_gpu = library_calls("cuda")
    assert library_calls("cpu") != on_a_gpu
    monkeypatch.setenv("CPMBC_PLAN", "accelerator")
    jax.clear_caches()
    assert library_calls("cpu") == on_a_gpu
    jax.clear_caches()


@pytest.mark.parametrize("p", [1, 2, 3, 5])
def test_an_accelerators_sweeps_diagonalize_any_number_of_columns(p, x64):
    roots = np.random.default_rng(p).normal(size=(2, p, p))
    scatters, axes = roots @ roots.swapaxes(1, 2), np.tile(np.eye(p), (2, 1, 1))
    with tracing_for(True):
        _, variances = jax.jit(lambda *given: diagonalize(*given, 6))(scatters, axes)
    np.testing.assert_allclose(np.sort(variances), np.linalg.eigvalsh(scatters), rtol=1e-6)
