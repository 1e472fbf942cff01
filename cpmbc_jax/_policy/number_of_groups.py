"""The rule by which `cluster` chooses k.

BIC alone spends several components on each group that is not quite of their form. Those further
components add little to what the first ones gained, and they overlap.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._results.choice import SHARE_OF_GAIN

_MANY = 12
# Differences in BIC below this are no strong evidence.
CLOSE = 10
# In BIC, for each row and each unit of entropy. Cutting a group in two gains as much if the halves
# are Gaussians that lie 4 to 5 standard deviations apart.
_PRICE_OF_A_SPLIT = 0.45


class Candidate(NamedTuple):
    """The best fit of one k."""

    bic: float
    sizes: np.ndarray  # of its components, in rows


def chosen_k(candidates: Mapping[int, Candidate], is_projected: bool = False) -> int:
    """The smallest k with most of the best BIC's gain, unless BIC's own groups lie well apart."""
    ks = sorted(candidates)
    bics = np.array([candidates[k].bic for k in ks])
    if not np.isfinite(bics).any():
        return ks[0]
    best, first = bics.min(), bics[np.isfinite(bics)][0]
    enough = np.argmax(bics <= best + (1 - SHARE_OF_GAIN) * (first - best))
    near = np.argmax(bics <= best + CLOSE)
    priced = bics + [price_of_groups(candidates[k].sizes) for k in ks]
    apart = priced[: near + 1].argmin()
    # Components that follow ties or a curve pay that price too, and then BIC goes on falling.
    # Principal components average those out.
    stands = is_projected or (apart == near and (bics[-1] > best or ks[-1] < _MANY))
    return ks[max(enough, apart) if stands else enough]


def price_of_groups(sizes: np.ndarray) -> float:
    """What groups must gain in BIC to lie well apart, by the entropy of the rows' labels."""
    sizes = sizes[sizes > 0]
    return _PRICE_OF_A_SPLIT * float(sizes @ np.log(sizes.sum() / sizes))
