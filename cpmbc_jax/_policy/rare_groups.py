"""A distinct group that is too rare to show in the sample on which k was chosen."""

import math
from typing import Any

import numpy as np

from .._data.density import Density
from .._ecm.state import Statistics
from .._runtime.population import Cell, take
from .._search.solutions import Solution
from .number_of_groups import price_of_groups

_N_CANDIDATES, _FEWEST = 256, 5


def with_rare_group(solution: Solution) -> Solution | None:
    """A start with one more component, on unlikely rows that lie together, if that pays well."""
    data, (weights, _, spectrum) = solution.data, solution.components
    density, n, p = Density.of(solution.components, data), data.total_weight, data.p
    scores = density.score(data.X).total
    standing = np.where(data.weights > 0, density.standing(data.X, scores), np.inf)
    unlikely = np.argpartition(standing, _N_CANDIDATES)[:_N_CANDIDATES]
    rows, own = data.filled(data.X[unlikely]), data.weights[unlikely]
    joint = density.terms(rows).joint
    now = np.logaddexp.reduce(joint)
    best_gain, best = 0.0, None
    # The new component would have the covariance of one that there is.
    for j in np.unique(joint.argmax(0)):
        white = take(spectrum, j).whitened(rows)
        height = -np.log(2 * math.pi * spectrum.eigenvalues[j]).sum() / 2
        for near in ((white[:, None] - white) ** 2).sum(2) < 2 * p + 4 * math.sqrt(2 * p):
            if (size := own[near].sum()) < _FEWEST * data.row_weight:
                continue
            squares = ((white[near] - np.average(white[near], 0, own[near])) ** 2).sum(1)
            gain = 2 * (own[near] @ (math.log(size / n) + height - squares / 2 - now[near]) - size)
            gain -= (p + 1) * math.log(n) + price_of_groups(np.array([size, n - size]))
            if gain > best_gain:
                best_gain, best = gain, (size, np.average(rows[near], 0, own[near]), j)
    if best is None:
        return None
    (size, mean, j), old = best, solution.statistics
    new = (old.counts.sum() * size / n, mean, old.scatters[j])
    parts: Any = (np.concatenate([a, [b]]) for a, b in zip(old, new))
    return solution._replace(
        cell=Cell(len(weights) + 1, solution.cell.model),
        statistics=Statistics(*parts),
        components=take(solution.components, np.r_[: len(weights), j]),
    )
