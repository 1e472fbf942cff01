"""The parts from which a user builds a variant of EM."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import IRIS, SPECIES, group_mixture, with_gaps
from scipy import special, stats

import cpmbc_jax as cp

MIXTURE = group_mixture(IRIS, SPECIES)
PARAMETERS = (MIXTURE.weights, MIXTURE.means, MIXTURE.covariances)
SHARES = np.random.default_rng(0).dirichlet(np.ones(3), len(IRIS))
from_responsibilities = cp.Statistics.from_responsibilities


def as_given(function):
    return function


def test_log_joint_is_scipys(x64):
    found = cp.log_joint(MIXTURE, IRIS)
    assert np.allclose(found, oracles.log_joint(MIXTURE, IRIS), rtol=1e-10)
    statistics = from_responsibilities(IRIS, jax.nn.softmax(found))
    assert all(map(np.allclose, statistics, cp.e_step(IRIS, MIXTURE)[0]))


def test_log_joint_with_gaps_noise_and_an_empty_component(x64):
    X, options = with_gaps(IRIS, 0.1), {"missing": "marginalize", "noise": 50.0}
    mixture = MIXTURE._replace(weights=np.array([0.5, 0, 0.3]))
    found = np.asarray(cp.log_joint(mixture, X, **options))
    with np.errstate(divide="ignore"):
        assert np.allclose(found[:, :3], oracles.observed_log_joint(mixture, X))
    assert np.allclose(found[~np.isnan(X).any(1), 3], np.log(0.2 / 50))
    assert np.allclose(special.logsumexp(found, 1), cp.log_density(mixture, X, **options))


def test_samples_have_the_mixtures_distribution():
    mixture = MIXTURE._replace(weights=np.array([0.7, 0, 0.3]))
    rows, labels = map(np.asarray, cp.sample(jax.random.key(0), mixture, 20_000))
    assert np.allclose(np.bincount(labels) / 20_000, mixture.weights, atol=0.01)
    assert 1 not in labels
    for j in (0, 2):
        root = np.linalg.cholesky(mixture.covariances[j])
        white = np.linalg.solve(root, (rows[labels == j] - mixture.means[j]).T)
        assert np.allclose(np.cov(white), np.eye(4), atol=0.06)
        assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    broken = mixture._replace(volumes=-mixture.volumes)
    assert np.isnan(cp.sample(jax.random.key(0), broken, 20_000)[0]).all()


def test_samples_and_densities_have_derivatives_at_tied_eigenvalues(x64):
    step = np.array([[[0.3, 1], [1, -0.5]]])

    @jax.jit
    @jax.value_and_grad
    def both(t):
        mixture = cp.Mixture.from_covariances([1.0], [[0.0, 1]], np.eye(2) + t * step)
        rows = cp.sample(jax.random.key(0), mixture, 7)[0]
        return jnp.sin(rows).sum() + cp.log_joint(mixture, IRIS[:5, :2]).sum()

    assert float(both(0.0)[1]) == pytest.approx(float(both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, 1e-6)


@pytest.mark.parametrize("wrap", [as_given, jax.jit])
def test_from_covariances_keeps_the_digits_of_badly_scaled_columns(x64, wrap):
    units = 10.0 ** np.array([3, 0, -2, -3])
    covariances = MIXTURE.covariances * units * units[:, None]
    mixture = wrap(cp.Mixture.from_covariances)(MIXTURE.weights, MIXTURE.means * units, covariances)
    assert np.allclose(mixture.covariances / units / units[:, None], MIXTURE.covariances)
    assert np.allclose(np.prod(mixture.shapes, 1), 1)


@pytest.mark.parametrize(
    "matrix",
    [[[1, 2], [2, 1]], [[0.1, 0.3], [0.3, 0.9]], [[1, 0], [0.5, 1]], [[np.nan, 0], [0, 1]]],
    ids=["indefinite", "singular", "asymmetric", "nan"],
)
def test_a_bad_covariance_raises_or_fails_its_lane(matrix):
    given = (np.ones(2) / 2, oracles.SMALL_START.means, np.array([np.eye(2), matrix]))
    for kind in (np.asarray, jnp.asarray):
        with pytest.raises(ValueError, match=r"covariances\[1\] is not .* positive definite"):
            cp.Mixture.from_covariances(*map(kind, given))
    start = jax.jit(cp.Mixture.from_covariances)(*given)
    assert cp.solve(oracles.SMALL, start, cp.EigenRatio(4))[1].status == cp.Status.COLLAPSED


@pytest.mark.parametrize("wrap", [as_given, jax.jit])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_statistics_of_two_halves_merge_into_those_of_the_whole(x64, wrap, offset):
    X, of, merge = IRIS + offset, wrap(from_responsibilities), wrap(cp.Statistics.merge)
    merged = merge(of(X[:75], SHARES[:75]), of(X[75:], SHARES[75:]), 0.25)
    weights = SHARES * np.where(np.arange(150) < 75, 0.25, 1)[:, None]
    for found in (merged, of(X, weights)):
        for j, own in enumerate(weights.T):
            assert np.allclose(found.counts[j], own.sum())
            assert np.allclose(found.means[j] - offset, np.average(IRIS, 0, own), 0, 1e-8)
            assert np.allclose(found.scatters[j], np.cov(IRIS.T, aweights=own, bias=True), 0, 1e-8)


def test_float32_statistics_far_from_the_origin():
    X = (30 * IRIS + 1e6).astype("float32")
    found = from_responsibilities(jnp.asarray(X), SHARES)
    assert np.allclose(
        found.scatters, from_responsibilities(X.astype(float), SHARES).scatters, 1e-4
    )


def test_empty_rows_and_components_may_hold_anything():
    shares = np.r_[SHARES * [1, 0, 1], np.zeros((1, 3))]
    found = from_responsibilities(np.r_[IRIS, np.full((1, 4), np.nan)], shares)
    assert all(map(np.allclose, found, from_responsibilities(IRIS, shares[:-1])))
    nothing = cp.Statistics(np.zeros(3), np.full((3, 4), np.nan), np.full((3, 4, 4), np.inf))
    assert all(map(np.allclose, nothing.merge(found), found))


def test_a_failed_lane_spoils_no_gradient_by_shared_rows():
    def total(X, shares):
        spreads = jax.vmap(lambda own: from_responsibilities(X, own).scatters.sum())(shares)
        return jnp.where(jnp.isnan(spreads), 0, spreads).sum()

    gradient = jax.jit(jax.grad(total))
    found = gradient(IRIS, np.stack([SHARES, SHARES * np.nan]))
    assert np.allclose(2 * found, gradient(IRIS, np.stack([SHARES, SHARES])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_responsibilities(IRIS, SHARES.T), r"responsibilities .* \(150, k\)"),
        (lambda: from_responsibilities(IRIS[0], SHARES), r"X must have shape \(n, p\)"),
        (lambda: from_responsibilities(IRIS, MIXTURE), "responsibilities must be an array"),
        (lambda: cp.Mixture.from_covariances(*PARAMETERS[:2], np.eye(4)), r"\(3, 4, 4\)"),
        (lambda: cp.Mixture.from_covariances([1], *PARAMETERS[1:]), r"means .* \(1, p\)"),
        (lambda: cp.Statistics(*PARAMETERS).merge((PARAMETERS, 0)), "other must be a Statistics"),
        (lambda: cp.Statistics(*PARAMETERS).merge(cp.Statistics(*PARAMETERS), [1, 2]), "decay"),
        (lambda: cp.log_joint(MIXTURE, IRIS[:, :2]), r"\(k, 2\)"),
        (lambda: cp.log_joint(IRIS, MIXTURE), "order of the arguments"),
        (lambda: cp.sample(MIXTURE, jax.random.key(0), 3), "key must come first"),
        (lambda: cp.sample(jax.random.key(0), MIXTURE, -1), "n must be an integer"),
        (lambda: cp.sample(jax.random.key(0), IRIS, 1), "must be a Mixture"),
        (lambda: cp.random_starts(jax.random.key(0), IRIS, 3, 4, np.ones(3)), r"\(150,\)"),
        (lambda: cp.random_starts(jax.random.key(0), IRIS, 3, 4, active=4), "from 1 to k = 3"),
        (lambda: cp.random_starts(jax.random.key(0), IRIS, 3, 4, active=1.5), "an integer"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_starts_follow_the_weights_and_the_active_components():
    X, weights = np.where(SPECIES[:, None] == 0, np.nan, IRIS), (SPECIES > 0) * 1.0
    starts = jax.vmap(lambda a: cp.random_starts(jax.random.key(0), X, 3, 8, weights, active=a))(
        np.arange(5)
    )
    assert np.allclose(starts.weights[1:4, 0], [[1, 0, 0], [0.5, 0.5, 0], [1 / 3] * 3])
    assert np.isnan(starts.weights[np.array([0, 4])]).all()
    assert np.isfinite(starts.covariances).all()
    assert starts.means[..., 2].min() >= IRIS[SPECIES > 0, 2].min() - 1e-5
    two = jax.tree.map(lambda a: a[2, 0], starts)
    mixture, info = cp.solve(X, two, cp.EigenRatio(4), weights)
    assert isinstance(info, cp.SolveInfo) and info.converged and mixture.weights[2] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpmbc_jax.FitWarning")
@pytest.mark.parametrize("name", ["iris", "faithful"])
def test_a_grid_of_k_and_constants_is_one_jit(x64, name):
    X, constants = cp.dataset(name)[0].to_numpy(), np.array([2.0, 8, 32])

    def bic(active, c):
        model = cp.EigenRatio(c)
        info = cp.multistart(jax.random.key(0), X, 4, model, 64, active=active)[1]
        return -2 * info.log_likelihood + model.n_parameters(active, X.shape[1]) * np.log(len(X))

    found = jax.jit(jax.vmap(jax.vmap(bic, (None, 0)), (0, None)))(np.arange(6), constants)
    wanted = [[cp.fit(X, k, cp.EigenRatio(c)).bic for c in constants] for k in range(1, 5)]
    assert np.allclose(found[1:5], wanted, 0, 0.05)
    assert (found[np.array([0, 5])] == np.inf).all()


def test_acceleration_halves_the_iterations_to_the_same_point(x64):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2)) + (rng.random((400, 1)) < 0.3) * [2, 0]
    start, model = oracles.spheres([[0, 0], [2, 0]]), cp.EigenRatio(2)
    (plain, slow), (leapt, quick) = (cp.solve(X, start, model, accelerate=a) for a in (False, True))
    assert slow.converged and quick.converged and quick.n_iter < slow.n_iter / 2
    assert np.allclose(leapt.covariances, plain.covariances, atol=1e-5)
