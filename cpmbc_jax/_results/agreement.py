"""Comparing partitions."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data.labels import encode

if TYPE_CHECKING:
    import pandas as pd


class Agreement(NamedTuple):
    ari: float  # the adjusted Rand index, for which the rows labelled -1 are one more cluster
    table: "pd.DataFrame"  # the rows of each known group, by cluster


def compare(known: Any, found: np.ndarray) -> Agreement:
    """On the rows whose known label is not missing."""
    import pandas as pd

    names, codes = encode(known, len(found))
    if not (given := codes >= 0).any():
        raise ValueError("every known label is missing; give at least some")
    clusters, places = np.unique(found[given], return_inverse=True)
    counts = np.zeros((len(names), len(clusters)), int)
    np.add.at(counts, (codes[given], places), 1)
    index = pd.Index(names, name="known", tupleize_cols=False)
    table = pd.DataFrame(counts, index, pd.Index(clusters, name="cluster"))
    return Agreement(adjusted_rand_index(codes[given], places), table)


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
