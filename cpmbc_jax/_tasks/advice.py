"""What is doubtful about a finished search, in words that name the remedy."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._models.base import CovarianceModel
from .._results.fit import Fit
from .._results.summaries import describe_model
from .problem import LARGEST_SHAPE_BOUND


def collapse_message(model: CovarianceModel, k: int) -> str:
    loose = [name for name, value in model.constants.items() if value > LARGEST_SHAPE_BOUND]
    needed = [name for name in loose if name != "c_shb"] or loose
    remedy = (
        f"set {' and '.join(needed)} to a finite bound such as 128"
        if needed
        else "the rows that count lie on too few distinct points; lower k or trim"
    )
    return (
        f"every start of {describe_model(model)} with k = {k} collapsed to a singular "
        f"covariance: {remedy}"
    )


def doubts_of_search(fits: Sequence[Fit]) -> Iterator[str]:
    unconverged = [describe_model(fit.model) for fit in fits if not fit.converged]
    if unconverged:
        others = f" and {len(unconverged) - 1} more" if len(unconverged) > 1 else ""
        yield (f"{unconverged[0]}{others} did not converge; raise max_iter or tol")
    if n_collapsed := sum(fit.n_collapsed for fit in fits):
        yield (
            f"{n_collapsed} starts collapsed to a singular covariance and were discarded, so the "
            "best of the rest may be spurious; finite constraints prevent that"
        )


def doubts_of_components(fit: Fit, X: np.ndarray) -> Iterator[str]:
    """Components that the data do not determine."""
    sizes = np.bincount(fit.labels[fit.labels >= 0], minlength=fit.k)
    empty = np.flatnonzero(fit.weights < 1e-8 / len(fit.labels))
    if len(empty):
        yield (
            f"{len(empty)} of the {fit.k} components emptied and have no weight; try a smaller k"
        )
    if not fit.binding:
        return
    p = fit.p
    ranks = np.array([_rank(X, np.flatnonzero(fit.labels == j)) for j in range(fit.k)])
    # Rounded measurements often cost a cluster a dimension or two, which is harmless.
    flat = (sizes > 0) & ((sizes <= p) | (2 * ranks <= _rank(X, np.arange(len(X)))))
    if flat.any():
        j = flat.argmax()
        yield (
            f"{flat.sum()} of the {fit.k} clusters are degenerate, so that the constraints set "
            f"their smallest variances: the {sizes[j]} rows of cluster {j} span {ranks[j]} of "
            f"{p} dimensions"
        )


def _rank(X: np.ndarray, members: np.ndarray) -> int:
    if not len(members):
        return 0
    rows = X[members[:: math.ceil(len(members) / 4096)]]
    differences = np.asarray(rows, np.float64) - rows[0]
    spreads = np.abs(differences).max(0)
    return int(np.linalg.matrix_rank(differences / np.where(spreads > 0, spreads, 1), rtol=1e-8))
