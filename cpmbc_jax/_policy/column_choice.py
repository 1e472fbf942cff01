"""Choosing the columns in which the groups differ, under the model of Raftery and Dean (2006).

The other columns follow one regression on the chosen ones. So the BIC of any choice differs from
that of one Gaussian only by what a mixture gains on the chosen columns, and that gain is maximized.
Given the rows' shares in the groups, columns are added greedily. Given the columns, EM moves the
shares. It is all in NumPy, since each number of columns would need a kernel of its own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._data.options import Clock
from .._numerics.principal import principal_axes

MOST_COLUMNS = 20
_N_STARTS, _N_ROUNDS, _N_ITERATIONS, _N_TRIED = 24, 4, 12, 4
# Added to every variance, as a share of the column's own.
_RIDGE = 1e-4


class Choice(NamedTuple):
    gain: float  # in log-likelihood less the penalty, over one Gaussian
    columns: tuple[int, ...]
    shares: np.ndarray  # (k, n): each row's weight in each group
    pooled: bool  # the groups have one covariance matrix


def chosen_columns(
    rows: np.ndarray, weights: np.ndarray, ks: Sequence[int], seed: int, clock: Clock
) -> Choice:
    """For standardized rows, and a mixture with any of these numbers of components."""
    search, rng = _Search(rows, weights), np.random.default_rng([seed, 5])
    # The values of k between these need much the same columns.
    ks = sorted({max(min(ks, key=lambda k: abs(k - 2 * 1.5**i)), 2) for i in range(16)})
    found: list[Choice] = []
    for k in ks:
        own: list[Choice] = []
        for shares in search.starts(k, rng, max(found, key=_gain, default=None)):
            own.append(search.alternated(shares, pooled=len(own) % 3 != 2))
            if clock.ends_search():
                return max(found + own, key=_gain)
        found.append(search.polished(max(own, key=_gain)))
    return max(found, key=_gain)


def _gain(choice: Choice) -> float:
    return choice.gain


class _Search:
    def __init__(self, rows: np.ndarray, weights: np.ndarray) -> None:
        self.rows, self.weights, self.n = rows, weights, float(weights.sum())
        self.most = min(MOST_COLUMNS, rows.shape[1], max(len(rows) // 5, 1))
        self.scores = rows @ principal_axes(rows, 10)[1].T
        self.varies = rows.any(0)

    def starts(self, k: int, rng: np.random.Generator, best: Choice | None) -> Iterator[np.ndarray]:
        """By k-means, on a few columns or principal components, or on the `best` columns so far."""
        for i in range(_N_STARTS):
            if i % 4 == 3 and best is not None:
                points = self.rows[:, best.columns]
            else:
                source = self.rows if i % 4 == 1 else self.scores
                size = min(rng.integers(1, k + 3), source.shape[1])
                odds = (source**2).sum(0) ** 2 + 1e-9
                points = source[:, rng.choice(len(odds), size, False, odds / odds.sum())]
            centres = points[rng.choice(len(points), k)]
            for _ in range(_N_ITERATIONS):
                nearest = (points @ centres.T - (centres**2).sum(1) / 2).argmax(1)
                shares = (nearest == np.arange(k)[:, None]) * self.weights
                centres = shares @ points / (shares.sum(1, keepdims=True) + 1e-9)
            yield shares

    def alternated(self, shares: np.ndarray, pooled: bool) -> Choice:
        best = self.fitted(self.greedy(shares, pooled), shares, pooled)
        for _ in range(_N_ROUNDS):
            new = self.fitted(self.greedy(best.shares, pooled), best.shares, pooled)
            if new.gain < best.gain + 0.5:
                break
            best = new
        return best

    def polished(self, best: Choice) -> Choice:
        """Fixed shares favour the columns that they came from, and so each change gets its EM."""
        while True:
            _, columns, shares, pooled = best
            more = self.greedy(shares, pooled, columns, _N_TRIED)[len(columns) :]
            rivals = [(*columns, j) for j in more]
            rivals += [(*columns[:i], *columns[i + 1 :]) for i in range(len(columns))]
            tried = [self.fitted(some, shares, pooled) for some in (*rivals, columns) if some]
            new = max([*tried, self.fitted(columns, shares, not pooled)], key=_gain)
            if new.gain < best.gain + 0.5:
                return best
            best = new

    def penalty(self, d: int, k: int, pooled: bool) -> float:
        """BIC's, and log p for each column, as the best of many gains that much by chance."""
        count = (k - 1) * (1 + d + (0 if pooled else d * (d + 1) / 2))
        return count * math.log(max(self.n, 2)) / 2 + d * math.log(self.rows.shape[1])

    def greedy(
        self, shares: np.ndarray, pooled: bool, first: Sequence[int] = (), n_more: int = 0
    ) -> tuple[int, ...]:
        """The `first` columns and `n_more`, or else as many as gain, by pivoted Cholesky steps."""
        rows, k, counts = self.rows, len(shares), shares.sum(1) + 1e-9
        means = shares @ rows / counts[:, None]

        def covariances(products: np.ndarray, of_means: np.ndarray) -> np.ndarray:
            """In all the rows, pooled, and in each group, from the groups' sums of products."""
            own = products / counts[:, None] - of_means
            whole = [products.sum(0) / self.n, within := counts @ own / self.n]
            return np.vstack([*whole, *([] if pooled else _shrunk(own, within, counts))])

        left = covariances(shares @ rows**2, means**2) + _RIDGE
        sizes = np.r_[self.n, -self.n] if pooled else np.r_[self.n, 0, -counts]
        factors = np.zeros((len(left), self.most, rows.shape[1]))
        chosen: list[int] = []
        for d in range(min(len(first) + n_more, self.most) if n_more else self.most):
            gains = np.where(self.varies, sizes @ np.log(np.maximum(left, _RIDGE)) / 2, -np.inf)
            gains[chosen] = -np.inf
            j = first[d] if d < len(first) else int(gains.argmax())
            price = (
                -np.inf if n_more else self.penalty(d + 1, k, pooled) - self.penalty(d, k, pooled)
            )
            if chosen and gains[j] <= price:
                break
            across = covariances(shares * rows[:, j] @ rows, means * means[:, j, None])
            across -= (factors[:, None, :d, j] @ factors[:, :d])[:, 0]
            factors[:, d] = across / np.sqrt(np.maximum(left[:, j, None], _RIDGE))
            left -= factors[:, d] ** 2
            chosen.append(j)
        return tuple(chosen)

    def fitted(self, columns: tuple[int, ...], shares: np.ndarray, pooled: bool) -> Choice:
        """After some iterations of EM on these columns."""
        rows, (k, d) = self.rows[:, columns].T.copy(), (len(shares), len(columns))
        total = (rows * self.weights) @ rows.T / self.n + _RIDGE * np.eye(d)
        for _ in range(_N_ITERATIONS):
            counts = shares.sum(1) + 1e-9
            means = shares @ rows.T / counts[:, None]
            within = total - (counts * means.T) @ means / self.n
            if pooled:
                linear, logs = means @ np.linalg.inv(within), np.linalg.slogdet(within)[1]
                common = (np.linalg.solve(within, rows) * rows).sum(0)
                squares = common - 2 * linear @ rows + (linear * means).sum(1, keepdims=True)
            else:
                offsets = rows - means[:, :, None]
                own = offsets * shares[:, None] @ offsets.mT / counts[:, None, None]
                own = _shrunk(own + _RIDGE * np.eye(d), within, counts)
                squares = (np.linalg.inv(own) @ offsets * offsets).sum(1)
                logs = np.linalg.slogdet(own)[1]
            joint = (np.log(counts / self.n) - logs / 2)[:, None] - squares / 2
            odds = np.exp(joint - (top := joint.max(0)))
            shares = odds * (self.weights / (sums := odds.sum(0)))
        single = -self.n * (np.linalg.slogdet(total)[1] + d) / 2
        gain = self.weights @ (top + np.log(sums)) - single - self.penalty(d, k, pooled)
        return Choice(float(gain), columns, shares, pooled)


def _shrunk(own: np.ndarray, pooled: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """As if each group had a few more rows like the others', so that none collapses."""
    share = (5 / (counts + 5)).reshape(-1, *[1] * pooled.ndim)
    return own + share * (pooled - own)
