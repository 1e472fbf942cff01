import numpy as np
import pytest

from cpmbc_jax._data.rounding import find_rounding

VALUES = np.random.default_rng(0).normal(size=2000)


def rounding_of(column):
    return find_rounding(column[:, None], np.ones(len(column)), column.std(keepdims=True))


@pytest.mark.parametrize("step", [1, 0.25, 0.1, 1 / 3, 0.001])
@pytest.mark.parametrize("offset", [0, 1234.567])
def test_the_step_of_a_lattice(step, offset):
    found = rounding_of(step * np.round(VALUES / step) + offset)
    assert found.steps == pytest.approx([step], rel=1e-6)
    assert not found.widths.any()


@pytest.mark.parametrize("transform", [np.log1p, np.sqrt])
def test_steps_follow_the_neighbours(transform):
    rng = np.random.default_rng(0)
    found = rounding_of(transform(np.r_[rng.poisson(2, 1500), rng.poisson(400, 500)]))
    widths = dict(zip(found.piles[found.widths > 0], found.widths[found.widths > 0]))
    for count in (2, 3, 4):
        assert widths[transform(count)] == pytest.approx(transform(count) - transform(count - 1))
    assert found.steps[0] == pytest.approx(transform(401) - transform(400), rel=0.2)


def test_ratios_are_as_coarse_as_their_denominators():
    depth = np.random.default_rng(0).poisson(60, 4000)
    ratios = np.random.default_rng(1).binomial(depth, 0.4) / depth
    assert 0.3 / 60 < rounding_of(ratios).steps[0] < 1 / 60


def test_exact_values_have_no_step():
    found = rounding_of(VALUES)
    assert not found.steps.any()
    assert not found.widths.any()


def test_a_pile_is_spread_until_it_is_no_denser_than_the_rest():
    column = np.maximum(VALUES, -1.5)
    found = rounding_of(column)
    assert found.piles[found.widths > 0].tolist() == [-1.5]
    # The others are densest at the Gaussian's mode.
    assert found.widths.max() == pytest.approx((column == -1.5).mean() / 0.4, rel=0.3)


def test_means_of_fewer_items_do_not_set_the_step():
    rng = np.random.default_rng(0)
    items = np.clip(np.round(2.7 + 0.7 * VALUES[:, None] + 0.3 * rng.normal(size=(2000, 5))), 1, 4)
    items[rng.random(2000) < 0.02, 0] = np.nan
    assert rounding_of(np.nanmean(items, 1)).steps == pytest.approx([0.2])


def test_heaps_are_spread_to_the_height_of_their_neighbours():
    ages = np.repeat(np.arange(20.0, 51), np.where(np.arange(20, 51) % 10, 50, 150))
    found = rounding_of(ages)
    assert sorted(found.piles[found.widths > 0]) == [20, 30, 40, 50]
    assert found.widths[found.widths > 0] == pytest.approx(3)
