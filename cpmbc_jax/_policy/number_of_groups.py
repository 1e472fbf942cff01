"""The rule by which `cluster` chooses k. The criterion alone spends components on each group."""

from collections.abc import Mapping

SHARE_OF_GAIN = 0.9


def chosen_k(criteria: Mapping[int, float], n: float) -> int:
    ks = sorted(criteria)
    best = min(ks, key=criteria.__getitem__)
    if best == ks[0] or (
        best < ks[-1] and criteria[ks[ks.index(best) - 1]] - criteria[best] > 0.1 * n
    ):
        return best
    enough = criteria[ks[0]] - SHARE_OF_GAIN * (criteria[ks[0]] - criteria[best])
    return next(k for k in ks if criteria[k] <= enough)
