"""Mixtures with a given overlap, by the MixSim method of Maitra and Melnykov (2010)."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .._data.density import stretches
from .._ecm.arguments import check_df, check_integer
from .._ecm.state import Components, Mixture, Statistics, to_mixture
from .._models.base import CovarianceModel
from .._models.catalogue import check_model
from .._models.eigenratio import EigenRatio
from .._results.assembly import tidy
from .._runtime.m_steps import best_for_groups

_ATTEMPTS = 100


class Simulation(NamedTuple):
    X: np.ndarray
    labels: np.ndarray
    mixture: Mixture


def _chance_positive(a: np.ndarray, b: np.ndarray, c: float) -> float:
    """P(Σ a z² + b z + c > 0) for standard normal z.

    The moment generating function is inverted along the vertical line through its saddle point,
    where the integrand neither cancels nor depends on the scale.
    """
    size = math.sqrt((2 * a * a + b * b).sum())
    if size < 1e-10:
        return 0.5 if abs(c) < 1e-10 else float(c > 0)

    def log_integrand(s: Any) -> Any:
        column = np.asarray(s)[..., None]
        room = 1 - 2 * a * column
        return c * s + ((b * column) ** 2 / room - np.log(room)).sum(-1) / 2 - np.log(s)

    pole = 1 / max(2 * a.max(), 1e-14 * size)
    bracket = (math.log(1e-3 / (size + abs(c + a.sum()))), math.log(pole) - 1e-9)
    least = optimize.minimize_scalar(lambda u: log_integrand(math.exp(u)), bounds=bracket)
    saddle = math.exp(least.x)
    if least.fun + least.x < -40:  # Chernoff's bound
        return 0.0
    room = 1 - 2 * a * saddle
    spread = math.sqrt((2 * a * a / room**2 + b * b / room**3).sum() + saddle**-2)
    step, rounding_variance, total = min(saddle, pole - saddle, 3 / spread) / 5, spread / 2000, 0.0
    for first in itertools.count(0, 512):
        # A slight Gaussian smoothing ends the slow decay that one or two columns leave.
        s = saddle + 1j * step * (np.arange(first, first + 512) + 0.5)
        terms = np.exp(log_integrand(s) + (rounding_variance * s) ** 2 / 2) * step / math.pi
        total += terms.real.sum()
        if abs(terms[-1]) < 1e-11 * math.exp(least.fun + least.x):
            break
    return float(np.clip(total, 0, 1))


def _pairwise(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, df: float
) -> np.ndarray:
    roots = np.linalg.cholesky(covariances)
    chances = np.zeros((len(weights), len(weights)))
    for i, j in itertools.permutations(np.flatnonzero(weights > 0), 2):
        # In the units of component j, a draw from component i is shift + stretch · z.
        turn, stretch, _ = np.linalg.svd(np.linalg.solve(roots[j], roots[i]))
        shift = turn.T @ np.linalg.solve(roots[j], means[i] - means[j])
        lead = math.log(weights[j] / weights[i]) + np.log(stretch).sum()
        if df < math.inf:
            chances[i, j] = _chance_for_t(shift, stretch, lead, df)
        else:
            constant = lead - shift @ shift / 2
            chances[i, j] = _chance_positive((1 - stretch**2) / 2, -stretch * shift, constant)
    return chances + chances.T


def _chance_for_t(shift: np.ndarray, stretch: np.ndarray, lead: float, df: float) -> float:
    """The boundary is a quadric here too, and a t row is a normal one times a random factor."""
    growth = math.expm1(2 * lead / (df + len(shift)))
    a, b, c = 1 + growth - stretch**2, -2 * stretch * shift, df * growth - shift @ shift
    # The trapezoidal rule, over the factor's quantiles on the normal scale.
    nodes = np.linspace(-6.5, 5, 47)
    factors, masses = stretches(df, special.ndtr(nodes)), np.exp(-(nodes**2) / 2)
    chances = [_chance_positive(a, b / factor, c / factor**2) for factor in factors]
    return float(np.average(chances, weights=masses))


def overlap(mixture: Any, *, df: float | None = None) -> np.ndarray:
    """How much each pair of components overlaps.

    The overlap of i and j is the chance that a row drawn from i is more probable under j, plus the
    chance of the reverse.

    Args:
        mixture: A `Mixture`, or a fit.
        df: The degrees of freedom, if the components of a `Mixture` are Student t. A fit has its
            own.

    Returns:
        A symmetric array of shape (k, k), with zeros on its diagonal.

    Raises:
        ValueError: If `mixture` is a batch of mixtures, or `df` is not positive.
    """
    parts = (mixture.weights, mixture.means, mixture.covariances)
    weights, means, covariances = (np.asarray(part, np.float64) for part in parts)
    if means.ndim != 2:
        raise ValueError(
            f"overlap takes one mixture, with means of shape (k, p), not {means.shape}"
        )
    check_df(df := getattr(mixture, "df", math.inf) if df is None else df)
    return _pairwise(weights, means, covariances, df)


def simulate(
    n: int,
    k: int,
    p: int,
    average_overlap: float = 0.05,
    model: CovarianceModel | None = None,
    *,
    weights: Any = None,
    seed: int = 0,
) -> Simulation:
    """Draw rows from a random Gaussian mixture whose components overlap by a given amount.

    The means are uniform in the unit cube. The covariances are Wishart draws, which are constrained
    to the model and then scaled together until the overlap is right.

    Args:
        n: The number of rows.
        k: The number of components.
        p: The number of columns.
        average_overlap: The mean of `overlap` over the pairs of components.
        model: The covariance model; `EigenRatio(128)` by default.
        weights: The weights of the components, which are equal by default.
        seed: The seed of the random numbers.

    Returns:
        A named tuple of the rows `X`, their `labels` and the `mixture`.

    Raises:
        ValueError: If an argument is out of range, or no random mixture reaches the overlap.
    """
    for name, value, least in (("n", n, 0), ("k", k, 2), ("p", p, 1)):
        check_integer(name, value, least)
    if not 0 < average_overlap < 1:
        raise ValueError(f"average_overlap must lie between 0 and 1, not {average_overlap}")
    shares = np.ones(k) if weights is None else np.asarray(weights, np.float64)
    if shares.shape != (k,) or not np.all((shares > 0) & np.isfinite(shares)):
        raise ValueError(f"weights must be {k} positive numbers")
    model = EigenRatio(128) if model is None else check_model(model)
    model.check_components(k)
    rng = np.random.default_rng(seed)
    for _ in range(_ATTEMPTS):
        draws = rng.normal(size=(k, p, p + 1))
        parts: Any = (shares, rng.random((k, p)), draws @ draws.swapaxes(1, 2))
        components = tidy(best_for_groups(model, Statistics(*parts)).components, model)
        mixture = _scaled(components, average_overlap)
        if mixture is not None:
            labels = rng.choice(k, n, p=np.asarray(mixture.weights))
            roots = np.linalg.cholesky(mixture.covariances)
            X = rng.normal(size=(n, p))
            for j in range(k):
                X[labels == j] = mixture.means[j] + X[labels == j] @ roots[j].T
            return Simulation(X, labels, mixture)
    raise ValueError(
        f"none of {_ATTEMPTS} random mixtures reaches an overlap of {average_overlap}, since their "
        "shapes alone tell them apart; ask for less, or tighten the model"
    )


def _scaled(components: Components, target: float) -> Mixture | None:
    mixture, k = to_mixture(components), len(components.weights)

    def at(log_scale: float) -> Mixture:
        return mixture._replace(volumes=mixture.volumes * math.exp(log_scale))

    def excess(log_scale: float) -> float:
        return overlap(at(log_scale)).sum() / (k * (k - 1)) - target

    # Even with its means as good as equal, a mixture may overlap too little.
    return at(optimize.brentq(excess, -40, 10, xtol=1e-8)) if excess(10) > 0 else None
