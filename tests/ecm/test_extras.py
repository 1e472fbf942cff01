"""Missing values, noise and fixed parameters at the pure level."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import blobs, group_mixture, observed_log_joint, with_gaps
from scipy import special

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

WHOLE, TRUTH = blobs(90, gap=3)
WHOLE = WHOLE @ (np.eye(4) + 0.4)
WHOLE[::9] = np.random.default_rng(1).uniform(-9, 12, (10, 4))
X, START = with_gaps(WHOLE, 0.2), group_mixture(WHOLE, TRUTH)
NOISY = START._replace(weights=0.85 * START.weights)
WEIGHTS = np.random.default_rng(2).uniform(0.5, 2, 90)
MEANS = np.where([[1], [0], [0]], START.means + 0.1, np.nan)
RATIO = cp.EigenRatio(6)


def by_hand(mixture, volume):
    """The statistics and the log-likelihood, a row at a time."""
    widths = np.nanmax(X, 0) - np.nanmin(X, 0)
    logs = np.log(widths * (volume / widths.prod()) ** 0.25)
    noise = np.log(1 - mixture.weights.sum()) - ~np.isnan(X) @ logs
    joint = np.c_[observed_log_joint(mixture, X), noise]
    shares = special.softmax(joint, 1)[:, :3] * WEIGHTS[:, None]
    first, second = np.zeros((3, 4)), np.zeros((3, 4, 4))
    for j, (mean, covariance) in enumerate(zip(mixture.means, mixture.covariances)):
        for x, seen, share in zip(X, ~np.isnan(X), shares[:, j]):
            slopes = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
            filled = mean + slopes @ (x - mean)[seen]
            first[j] += share * filled
            second[j] += share * (np.outer(filled, filled) + covariance - slopes @ covariance[seen])
    counts = shares.sum(0)
    means = first / counts[:, None]
    scatters = second / counts[:, None, None] - means[:, None] * means[:, :, None]
    return (counts, means, scatters), special.logsumexp(joint, 1)


def test_every_form_of_the_e_step_is_the_one_by_hand():
    def step(volume):
        return cp.e_step(X, NOISY, WEIGHTS, missing="marginalize", noise=volume)

    statistics, scores = by_hand(NOISY, 2e4)
    mapped = jax.tree.map(lambda a: a[1], jax.vmap(step)(jnp.array([1e3, 2e4])))
    for found, objective in (step(2e4), mapped, jax.jvp(step, (2e4,), (1.0,))[0]):
        assert objective == pytest.approx(WEIGHTS @ scores, rel=1e-11)
        for ours, theirs in zip(found, statistics):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)
    np.testing.assert_allclose(cp.log_density(NOISY, X, missing="marginalize", noise=2e4), scores)


def test_em_never_goes_downhill_and_holds_what_is_fixed():
    fixed = {"means": MEANS, "weights": [np.nan, 0.25, np.nan]}
    mixture, objectives = NOISY, []
    for _ in range(40):
        mixture, objective = cp.ecm_step(
            X, mixture, RATIO, missing="marginalize", noise=True, fixed=fixed, trim=0.03
        )
        objectives.append(objective)
    assert np.diff(objectives[1:]).min() > -1e-10
    np.testing.assert_array_equal(mixture.means[0], MEANS[0])
    assert mixture.weights[1] == 0.25
    assert 0.02 < 1 - mixture.weights.sum() < 0.15


@pytest.mark.slow
def test_gradients_match_central_differences():
    def value(rows, weights, c, volume, means, shares):
        options = {"missing": "marginalize", "noise": volume}
        fixed = {"means": means, "weights": shares}
        mixture, info = cp.solve(rows, START, cp.EigenRatio(c), weights, fixed=fixed, **options)
        parts = (mixture.weights, mixture.means, mixture.covariances)
        return info.log_likelihood / 50 + sum(jnp.cos(3 * part).sum() for part in parts)

    at = (X, WEIGHTS, 6.0, 2e4, MEANS, np.array([np.nan, 0.25, np.nan]))
    value, rng = jax.jit(jax.value_and_grad(value, range(6))), np.random.default_rng(3)
    for i, gradient in enumerate(value(*at)[1]):
        step = 1e-5 * rng.normal(size=np.shape(at[i])) * np.nanmean(at[i])
        ends = (value(*at[:i], at[i] + sign * step, *at[i + 1 :])[0] for sign in (1, -1))
        assert np.sum(gradient * step) == pytest.approx(np.subtract(*ends) / 2, rel=1e-3)


@pytest.mark.slow
def test_tables_in_a_batch_are_solved_as_they_are_alone():
    def one(rows, start):
        options = {"missing": "marginalize", "noise": True, "fixed": {"weights": "equal"}}
        return cp.solve(rows, start, RATIO, **options)[0]

    tables = np.stack([X, with_gaps(WHOLE, 0.1, 5)])
    starts = jax.tree.map(lambda *parts: np.stack(parts), START, NOISY)
    batch = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(tables, starts)
    alone = one(tables[1], NOISY)
    np.testing.assert_allclose(batch.covariances[1, 1], alone.covariances, atol=1e-6)
    np.testing.assert_allclose(batch.weights[1], np.full((2, 3), alone.weights[0]), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"missing": "drop"}, "missing must be"),
        ({"noise": np.ones(2)}, "noise must be True or a volume"),
        ({"fixed": {"mean": MEANS}}, "fixed must be a mapping"),
        ({"fixed": {"weights": "same"}}, '"equal" or k numbers'),
        ({"fixed": {"means": MEANS[:2]}}, r"fixed means must have shape \(3, 4\)"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        cp.solve(X, START, RATIO, **options)
