"""Comparing partitions."""

from typing import Any

import numpy as np


def adjusted_rand_index(first: Any, second: Any) -> float:
    """Hubert and Arabie's index: 1 for equal partitions, and about 0 for unrelated ones.

    Ranking calls this thousands of times, for which scikit-learn's is too slow.
    """
    a, b = (np.unique(labels, return_inverse=True)[1] for labels in (first, second))

    def pairs(codes: np.ndarray) -> float:
        sizes = np.unique(codes, return_counts=True)[1].astype(float)
        return float(sizes @ (sizes - 1) / 2)

    in_a, in_b, in_both = pairs(a), pairs(b), pairs(a * (b.max() + 1) + b)
    by_chance = in_a * in_b / max(len(a) * (len(a) - 1) / 2, 1)
    most = (in_a + in_b) / 2
    return 1.0 if most == by_chance else (in_both - by_chance) / (most - by_chance)
