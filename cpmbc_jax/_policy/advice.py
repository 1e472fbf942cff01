"""The warnings about a finished search, each with its remedy."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .._data.checks import column_names
from .._data.dataset import Dataset
from .._data.options import Options
from .._data.outliers_and_codes import codes, gross_rows
from .._models.base import CovarianceModel
from .._results.assembly import ordering
from .._results.fit import Fit
from .._results.summaries import describe_model
from .._runtime.population import take
from .._search.solutions import Solution
from .._text import counted, listed
from .cluster_diagnostics import HELD, ClusterDiagnostics
from .estimation import least_df
from .problem import LARGEST_SHAPE_BOUND, Problem

# In standard deviations, from the mean of every well-filled cluster.
_FAR = 12
# Clusters are alike whose widths, or whose distances from their neighbours, differ by less.
_ALIKE = 3
NOT_CONVERGED = "did not converge, so that the parameters may still be off; raise max_iter or tol"
_NEGLIGIBLE = 0.02  # as a share of the rows
_AS_MISSING = (
    "if it is one, replace it by NaN (--na-values), and then drop or marginalize those rows"
)


def collapse_message(k: int, model: CovarianceModel) -> str:
    loose = [name for name, value in model.constants.items() if value > LARGEST_SHAPE_BOUND]
    needed = [name for name in loose if name != "c_shb"] or loose
    remedy = (
        f"set {' and '.join(needed)} to a finite bound such as 128"
        if needed
        else "the rows lie on too few distinct points, so lower k or trim, or raise any df"
    )
    return (
        f"every start of {describe_model(model)} with k = {k} collapsed to a singular "
        f"covariance: {remedy}"
    )


def warnings_of_time(options: Options) -> Iterator[str]:
    if options.clock.was_cut:
        yield (
            f"the search was cut at the time_limit of {options.time_limit:g} s, and a better fit "
            "may exist; raise time_limit"
        )


def warnings_of_search(fits: Sequence[Fit], automatic: bool = False) -> Iterator[str]:
    unconverged = [describe_model(fit.model) for fit in fits if not fit.converged]
    if unconverged:
        others = f" and {len(unconverged) - 1} more" if len(unconverged) > 1 else ""
        yield f"{unconverged[0]}{others} {NOT_CONVERGED}"
    # Automatic bounds on many columns can leave the volumes free, and some starts then collapse.
    fits = [f for f in fits if not (automatic and math.inf in f.model.constants.values())]
    if n_collapsed := sum(fit.n_collapsed for fit in fits):
        constants = (c for fit in fits if fit.n_collapsed for c in fit.model.constants.values())
        loose = max(constants, default=math.inf) > LARGEST_SHAPE_BOUND
        yield (
            f"{n_collapsed} starts collapsed to a singular covariance and were discarded, so the "
            "best of the rest may be spurious; "
            + (
                "use finite bounds to prevent that"
                if loose
                else "look for extreme or repeated rows"
            )
        )


def warnings_of_clusters(
    problem: Problem, solution: Solution, fit: Fit, caps: Mapping[str, str] | None
) -> Iterator[str]:
    """What the data do not determine. Each cluster is blamed on one cause at most.

    `caps` are the constants that a selection held at its limit, each with the option that sets it.
    """
    data, clusters = solution.data, _diagnostics(problem, solution)
    if problem.options.init is not None and (copies := _copies(clusters)).size:
        yield (
            f"components {listed(copies)} are copies of one another, as those with equal starts "
            "remain; give init with distinct components, or leave it out"
        )
    if data.estimates_df and data.df < least_df(data, fit.k) * (1 + 1e-6):
        yield (
            f"the estimate of df is at the low end of its range, {data.df:.3g}, so that the tails "
            "may be heavier and the scales smaller than the fit's; give a lower df as a number, or "
            "look for wrong values"
        )
    if n_empty := np.sum(clusters.rows < 1e-8):
        remedy = "check the fixed values" if data.likelihood.is_ordered else "try a smaller k"
        yield (
            f"{n_empty} of the {fit.k} components have no rows, so there are fewer clusters "
            f"than k; {remedy}"
        )
    stray = _stray(clusters)
    yield from _outliers(problem, data, fit, np.flatnonzero(stray))
    tied = clusters.tied & (problem.options.resolution is not None) & clusters.is_decided_by_ties
    if tied.any() and not problem.has_coarse_columns:
        columns = np.flatnonzero(clusters.tied_columns.any(0))
        yield (
            f"{tied.sum()} of the {fit.k} clusters consist of tied or rounded values in "
            "the columns "
            f"({column_names(fit.columns, columns)}), and may only reflect the rounding; give its "
            "steps as resolution, or use automatic bounds"
        )
    if fit.binding:
        yield from _degenerate(clusters, fit, clusters.used & ~stray & ~tied, caps is not None)
        yield from _distorted(clusters, fit, caps)


def _diagnostics(problem: Problem, solution: Solution) -> ClusterDiagnostics:
    return ClusterDiagnostics(solution.reordered(ordering(solution, problem.options)))


def _copies(clusters: ClusterDiagnostics) -> np.ndarray:
    means, variances = clusters.solution.components.means, clusters.spectrum.variances
    keys = np.c_[means / np.sqrt(variances.min(0)), np.log(variances)][clusters.used]
    equal = np.array([np.sum(np.abs(keys - key).max(1) < 1e-6) for key in keys])
    return np.flatnonzero(clusters.used)[equal > 1]


def lone_rows(problem: Problem, solution: Solution, fit: Fit) -> np.ndarray:
    """Those of the components that are spent on far rows, or hold only a row or two of many."""
    clusters = _diagnostics(problem, solution)
    lone = (clusters.rows < min(2.5, clusters.rows.sum() / 30)) & (not solution.data.fixed.k)
    if not (spent := np.flatnonzero(_stray(clusters, or_distant=False) | lone)).size:
        return spent
    return np.flatnonzero(np.isin(fit.labels, spent) & (solution.data.weights > 0))


def _stray(clusters: ClusterDiagnostics, or_distant: bool = True) -> np.ndarray:
    """The components that are spent on a few far rows.

    A small cluster is not, if its spread and its distance are like those of the others. One that is
    well filled is only if it is far broader than they are.
    """
    rows, p = clusters.rows, clusters.data.p
    stray = clusters.used & (rows < max(p + 1, 5, rows.sum() / 100) + 0.5)
    filled = np.flatnonzero(clusters.filled & ~stray)
    if not (stray.any() and len(filled)):
        return np.zeros_like(stray)
    own = take(clusters.spectrum, filled)
    # Of each cluster in the units of each well-filled one, shape (filled, k).
    distances = np.linalg.norm(own.whitened(clusters.means - clusters.means[filled, None]), axis=2)
    precisions = own.inverse.scatters.reshape(len(filled), -1)
    spreads = precisions @ clusters.scatters.reshape(len(rows), -1).T / p
    distances[np.arange(len(filled)), filled] = np.inf
    nearest = distances.min(0)
    alike = (rows > 2.5) & (np.abs(np.log(np.maximum(spreads, 1e-9))) < math.log(_ALIKE**2)).any(0)
    ordinary = nearest < _ALIKE * np.median(nearest[filled]) if len(filled) > 1 else False
    ordinary |= rows > (rows.sum() / 20 if or_distant else 4.5)
    few = ~clusters.filled & (nearest > _FAR + math.sqrt(p)) & ~(alike & ordinary)
    scattered = (spreads > _ALIKE**2).all(0) & (nearest > _FAR / 2 + math.sqrt(p))
    return stray & (few | (clusters.filled & scattered))


def warnings_of_codes(problem: Problem) -> Iterator[str]:
    """For the tasks that cannot trim."""
    for code in codes(problem.data):
        yield f"{_describe_code(problem, *code)}; {_AS_MISSING}"


def _rows(rows: np.ndarray) -> str:
    return f"row{'s' * (len(rows) > 1)} {listed(rows)}"


def _describe_code(problem: Problem, value: float, columns: np.ndarray, rows: np.ndarray) -> str:
    return (
        f"the value {value:g} in column{'s' * (len(columns) > 1)} "
        f"{column_names(problem.data.columns, columns)} looks like a code for missing "
        f"({_rows(rows)}, counting from 0)"
    )


def _outliers(problem: Problem, data: Dataset, fit: Fit, stray: np.ndarray) -> Iterator[str]:
    labels = fit.labels
    far = np.isin(labels, stray) & (data.weights > 0)
    if data.df == math.inf and len(gross := gross_rows(data)) <= 3 + len(labels) / 100:
        far[gross] |= labels[gross] >= 0

    def remedy(rows: np.ndarray) -> str:
        share = (data.weights[rows].sum() + data.weights[labels < 0].sum()) / data.weights.sum()
        unit = 10.0 ** (math.floor(math.log10(share)) - 1)
        return f"or leave them out with trim={math.ceil(share / unit - 1e-9) * unit:.2g}"

    for value, columns, rows in codes(data):
        far[rows] = False
        what = _describe_code(problem, value, columns, rows)
        if (kept := rows[labels[rows] >= 0]).size:
            yield f"{what}; {_AS_MISSING}, {remedy(kept)}"
        elif problem.has_own_trim:
            yield f"{what}, and is too large to fit; trim={fit.trim:.2g} was set to leave them out"
    if far.any():
        rows = np.flatnonzero(far)
        spent = np.intersect1d(stray, labels[rows])
        effect = (
            f"and cluster {listed(spent)} is spent on that"
            if len(spent)
            else "which distorts a cluster"
        )
        yield (
            f"{_rows(rows)} (counting from 0) {'lie' if len(rows) > 1 else 'lies'} far from all "
            f"others, {effect}; correct such rows, {remedy(rows)}"
        )


def _degenerate(
    clusters: ClusterDiagnostics, fit: Fit, judged: np.ndarray, is_selected: bool
) -> Iterator[str]:
    """Where k was selected, a cluster of very few rows takes nothing from the others."""
    data, labels, p = clusters.data, fit.labels, fit.p
    sizes = np.bincount(labels[labels >= 0], minlength=fit.k)
    # Rounded measurements often cost a cluster a dimension or two, which is harmless.
    scatters = clusters.solution.statistics.scatters
    spans = np.sort(scatters, 1) if data.diagonal else np.linalg.eigvalsh(scatters)
    thin = clusters.sparse | clusters.flat.any(1) | (spans[:, 0] < 1e-12 * spans[:, -1])
    narrow = np.flatnonzero(judged & (sizes > 0) & thin)
    if not len(narrow):
        return
    whole = _rank(data, np.arange(len(labels)))
    ranks = {j: _rank(data, np.flatnonzero(labels == j)) for j in narrow}
    few = 1 if fit.model.rotation == "I" else p
    flat = [
        j for j, rank in ranks.items() if sizes[j] <= few or 2 * rank <= min(whole, sizes[j] - 1)
    ]
    if flat and not (is_selected and sizes[flat].sum() < _NEGLIGIBLE * sizes.sum()):
        j = flat[0]
        rows = f"{counted(sizes[j], 'row')} of cluster {j} span{'s' * int(sizes[j] == 1)}"
        yield (
            f"{len(flat)} of the {fit.k} clusters are degenerate, so that the constraints set "
            f"their smallest variances: the {rows} {ranks[j]} of "
            f"{p} dimensions; try a smaller k, fewer columns, or a model that shares its "
            "covariances"
        )


def _distorted(
    clusters: ClusterDiagnostics, fit: Fit, caps: Mapping[str, str] | None
) -> Iterator[str]:
    limits, needs = fit.model.constants, clusters.needed_ratios()
    names = [name for name in fit.binding if needs.get(name, 0) > limits[name]]
    names = [name for name in names if caps is None or name in caps]
    judged = clusters.filled & ~clusters.tied & ~clusters.flat.any(1)
    logs = np.log(clusters.fitted / clusters.free) * judged[:, None]
    worst = np.unravel_index(np.abs(logs).argmax(), logs.shape)
    if (
        not names
        or abs(logs[worst]) < math.log(HELD)
        or clusters.cost_of_bounds(clusters.used) < clusters.least_gain
    ):
        return
    held = ", ".join(f"{name} = {limits[name]:g}" for name in names)
    effect = (
        f"cluster {worst[0]} comes out {math.exp(abs(logs[worst]) / 2):.1f} times as "
        f"{'wide' if logs[worst] > 0 else 'narrow'} as its {clusters.rows[worst[0]]:.0f} rows are"
    )
    wanted = ", ".join(f"{needs[name]:.2g}" for name in names)
    options = ", ".join(dict.fromkeys(name if caps is None else caps[name] for name in names))
    yield (
        "the "
        f"{'fit is limited by its bound' if caps is None else 'best model is limited by its cap'} "
        f"{held}; {effect}. If clusters that differ so much are plausible, raise {options} to at "
        f"least {wanted}"
    )


def _rank(data: Dataset, members: np.ndarray) -> int:
    rows = data.filled(data.X[members[:: math.ceil(len(members) / 4096)]])
    differences = rows - rows[0]
    spreads = np.abs(differences).max(0)
    return int(np.linalg.matrix_rank(differences / np.where(spreads > 0, spreads, 1), rtol=1e-8))
