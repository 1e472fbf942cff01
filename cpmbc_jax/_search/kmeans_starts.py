"""Sifting starts by k-means in a few dimensions, where the model's own iterations are costly."""

import numpy as np

from .._data.dataset import Dataset
from .._data.options import Clock
from .._ecm.starts import spread_seeds, trimmed
from .._ecm.state import Statistics
from .._numerics.moments import over_entries
from .._numerics.principal import principal_axes
from .._runtime.population import join

_FEWEST_ROWS, _ROWS_FOR_EACH, _FEWEST_DIMENSIONS = 1024, 64, 16
_BATCH_SIZE = 1 << 21
# Iterations, after which a quarter of the starts go on.
_STAGES = (1, 3, 12)


def sifted_starts(
    data: Dataset, rng: np.random.Generator, k: int, n_drawn: int, count: int, clock: Clock
) -> Statistics:
    """The groups of the best of `n_drawn` starts: half in the user's units, half standardized."""
    few = max(_FEWEST_ROWS, _ROWS_FOR_EACH * k)
    rows, weights = data.take(slice(few if data.diagonal else max(few, 4 * k * data.p)))
    spreads = np.sqrt(data.variances)
    # The work of a start grows as k², since its rows grow with k. That of all stays the same.
    n_drawn, found = int(n_drawn * (_FEWEST_ROWS / few) ** 2), []
    for kind, scales in enumerate([np.ones_like(spreads), np.where(spreads > 0, spreads, 1)]):
        if not (wanted := (count + 1 - kind) // 2):
            continue
        axes = _leading_axes(data, rows / scales, scales, max(k + 4, _FEWEST_DIMENSIONS))
        # Wild rows must stay within float32 when they are squared.
        points = np.clip(rows / scales @ axes, -1e6, 1e6).astype(np.float32)
        means = _KMeans(points[:few], weights[:few], data.likelihood.seeding_trim)
        centres = means.best(rng, k, max(n_drawn // 2, wanted), wanted, clock)
        everyone = _KMeans(points, weights, data.likelihood.seeding_trim)
        for one in centres:
            shares = everyone.shares(one[None])[0][0].astype(np.float64)
            found.append(_statistics(rows, shares, data.diagonal))
    return join(found)


def _leading_axes(data: Dataset, rows: np.ndarray, scales: np.ndarray, count: int) -> np.ndarray:
    """As columns, and divided by the largest spread. `rows` are divided by the `scales`."""
    if data.diagonal:
        rows = rows[data.extent.tame(data.X, data.order[: len(rows)])]
        values, axes = principal_axes((rows - rows.mean(0)) / len(rows) ** 0.5, count)
        return axes.T / np.sqrt(values[0]) if len(values) else np.eye(data.p, 1)
    values, axes = np.linalg.eigh(data.covariance / scales / scales[:, None])
    return axes[:, ::-1][:, :count] / np.sqrt(values[-1])


class _KMeans:
    def __init__(self, points: np.ndarray, weights: np.ndarray, trim: float | None) -> None:
        self.points, self.trim = points, trim
        self.weights, self.norms = (weights / weights.sum()).astype(np.float32), (points**2).sum(1)

    def best(
        self, rng: np.random.Generator, k: int, n_drawn: int, count: int, clock: Clock
    ) -> np.ndarray:
        """The centres of `count` starts, which repeat only if fewer end apart."""
        step, kept = max(_BATCH_SIZE // (k * len(self.points)), 1), []
        for start in range(0, n_drawn, step):
            uniforms = rng.random((min(step, n_drawn - start), k), np.float32)
            seeds, _ = spread_seeds(np, self.points, self.weights, uniforms, self.trim)
            kept.append(self._run(self.points[seeds], _STAGES[0]))
            if len(kept) > 64:
                kept = [_leaders(*join(kept), 16 * count)]
            if clock.ends_search():
                break
        centres, costs = join(kept)
        for n_iter, factor in zip(_STAGES[1:], (8, 2)):
            centres, _ = _leaders(centres, costs, factor * count)
            parts = (centres[at : at + step] for at in range(0, len(centres), step))
            centres, costs = join([self._run(part, n_iter) for part in parts])
        centres, _ = _leaders(centres, costs, count)
        return centres[np.arange(count) % len(centres)]

    def shares(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weight at its nearest centre, shape (starts, k, rows), and the costs."""
        squares = (-2 * centres).reshape(-1, centres.shape[2]) @ self.points.T
        squares = squares.reshape(*centres.shape[:2], -1)
        squares += (centres**2).sum(2, keepdims=True)
        least = squares.min(1)
        weights, far = self.weights, np.maximum(least + self.norms, 0)
        if self.trim:
            weights = weights * (trimmed(np, far, weights, self.trim) == far)
        return (squares == least[:, None]) * weights[..., None, :], (far * weights).sum(1)

    def _run(self, centres: np.ndarray, n_iter: int) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(n_iter):
            shares, costs = self.shares(centres)
            counts = shares.sum(2, keepdims=True)
            sums = (shares.reshape(-1, len(self.points)) @ self.points).reshape(centres.shape)
            centres = np.where(counts > 0, sums / np.where(counts > 0, counts, 1), centres)
        return centres, costs


def _leaders(centres: np.ndarray, costs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(costs, stable=True)
    order = order[np.diff(costs[order], prepend=-np.inf) > 1e-5 * costs[order]][:count]
    return centres[order], costs[order]


def _statistics(rows: np.ndarray, shares: np.ndarray, diagonal: bool) -> Statistics:
    """A batch of one. Each scatter leans on the pooled one as p more rows would make it, or one."""
    p, sizes, counts = rows.shape[1], (shares > 0).sum(1), shares.sum(1)
    means, scatters = np.zeros((len(shares), p)), np.zeros((len(shares), p, p)[: 3 - diagonal])
    for j in np.flatnonzero(sizes):
        members, own = rows[shares[j] > 0], shares[j][shares[j] > 0] / counts[j]
        means[j] = own @ members
        members -= means[j]
        scatters[j] = own @ members**2 if diagonal else (own * members.T) @ members
    n_more = 1 if diagonal else p
    pooled = np.tensordot(counts / counts.sum(), scatters, 1)
    scatters += over_entries(n_more / (sizes + n_more), scatters) * (pooled - scatters)
    counts = np.maximum(counts / counts.sum(), 1 / len(rows))
    return Statistics(counts[None], means[None], scatters[None])  # type: ignore[arg-type]
