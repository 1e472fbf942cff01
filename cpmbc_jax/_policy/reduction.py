"""The smaller table that a `subspace` leaves to the search, and the way back to the whole one."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.checksum import Checksum, copied_or_checked
from .._data.dataset import n_rows_of
from .._data.fixed import checked_fixed
from .._data.frames import by_names, unmasked
from .._data.options import Options
from .._data.rounding import given_rounding
from .._data.subspace import Subspace
from .._data.validation import as_table
from .._ecm.state import Mixture
from .._ecm.table import Table
from .._results.fit import Fit, amended
from .._search.solutions import Optimum
from .._warnings import warn
from . import tuned
from .directions import Directions, informative_columns, principal_components, sampled_rows
from .problem import Problem, warnings_of_roles
from .winner import ScoredFit


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reduction:
    """Without directions, the table to search is the user's own."""

    X: np.ndarray
    columns: tuple[Any, ...] | None
    options: Options
    directions: Directions | None = None
    whole: Any = None  # the user's `Table`
    whole_columns: tuple[Any, ...] | None = None
    checksum: Checksum | None = None

    def problem(self, models: Sequence[Any], wide_at: int = 0) -> Problem:
        return Problem.of_table(self.X, self.columns, self.options, models, wide_at=wide_at)

    def restored(self, fits: Sequence[Fit]) -> list[Fit]:
        """As fits of whole rows. What they share comes from the rows that the first keeps."""
        if self.directions is None:
            return list(fits)
        kept = self._kept(fits[0])
        rows = sampled_rows(kept, self.whole.X.shape[1], self.options.seed)
        subspace = self.directions.subspace.with_powers_of(fits[0].working_density.units)
        subspace = subspace.with_shared(self.whole.X[rows], kept[rows], n_rows_of(kept), True)
        if (flat := subspace.n_flat) > 0:
            warn(
                f"the rows do not vary in {flat} of the directions outside the subspace, as where "
                "columns are constant or repeat others; that does not affect the groups, but drop "
                "such columns before you compare the likelihood with that of another subspace"
            )
        terms = subspace.log_density(self.whole.X)
        return [self._restored(fit, subspace, terms) for fit in fits]

    def rescored(self, scored: Sequence[ScoredFit]) -> list[ScoredFit]:
        """The same for the fits of a selection, whose first has read all the rows."""
        if self.directions is None:
            return list(scored)
        fits = self.restored([one.fit for one in scored])

        def moved(one: ScoredFit, fit: Fit) -> ScoredFit:
            old, new = (scored[0].fit, fits[0]) if one.estimate else (one.fit, fit)
            shift, rise = new.log_likelihood - old.log_likelihood, new.bic - old.bic
            return one._replace(
                fit=fit,
                value=one.value + rise,
                discounted=one.discounted + rise,
                estimate=one.estimate and one.estimate.shifted(shift),
            )

        return [*map(moved, scored, fits)]

    def _kept(self, fit: Fit) -> np.ndarray:
        if not fit.trim:
            return self.whole.weights
        rows = Table(self.X, self.whole.weights)
        return fit.working_density.kept(rows, fit.likelihood == "classification", fit.trim)

    def _restored(self, fit: Fit, subspace: Subspace, terms: np.ndarray) -> Fit:
        assert self.directions is not None
        n_powers = fit._estimated.n_powers + self.directions.n_powers
        return amended(
            fit,
            functools.partial(self._of_rows, fit, terms),
            column_keys=self.whole_columns,
            standardized=fit.standardized or self.directions.standardized,
            _estimated=fit._estimated._replace(n_powers=n_powers),
            _subspace=subspace,
            _rows=self.whole,
            _checksum=self.checksum,
        )

    def _of_rows(self, fit: Fit, terms: np.ndarray) -> dict[str, Any]:
        kept = self._kept(fit)
        shift = float(kept @ np.where(kept > 0, terms, 0))
        return {
            "log_likelihood": fit.log_likelihood + shift,
            "classification_log_likelihood": fit.classification_log_likelihood + shift,
            "optima": tuple(Optimum(value + shift, count) for value, count in fit.optima),
        }


def reduced(
    X: Any, options: Options, subspace: Any, ks: Sequence[int], may_standardize: bool = False
) -> Reduction:
    """For mixtures with any of these numbers of components."""
    X, columns = as_table(X, options.takes_gaps)
    (n, p), automatic = X.shape, isinstance(_checked(subspace), str) and subspace == "auto"
    obstacle = None if subspace is None else _obstacle(options, subspace, columns, p)
    if subspace is None or (automatic and (p <= tuned.WIDEST_WHOLE or n < 3 or obstacle)):
        return Reduction(X=X, columns=columns, options=options)
    if obstacle:
        raise ValueError(
            f"subspace={subspace!r} cannot be combined with {obstacle}; leave out one of the two"
        )
    X, checksum = copied_or_checked(X)
    whole = options.table_of(X)
    if subspace == "columns":
        directions = informative_columns(whole, columns, options, ks)
    else:
        count = min(tuned.N_DIRECTIONS, n - 2) if automatic else int(subspace)
        directions = principal_components(whole, columns, options, count, may_standardize)
        if not automatic and (rank := len(directions.subspace.directions)) < count:
            raise ValueError(
                f"subspace is {count}, but the rows vary in only {rank} directions; ask for at "
                f"most {rank}"
            )
        warn(*warnings_of_roles(X, columns))
    names, own = _within(directions.subspace, columns, options)
    return Reduction(
        X=directions.subspace.project(X),
        columns=names,
        options=own,
        directions=directions,
        whole=whole,
        whole_columns=columns,
        checksum=checksum,
    )


def _checked(subspace: Any) -> Any:
    counts = isinstance(subspace, numbers.Integral) and not isinstance(subspace, bool)
    named = isinstance(subspace, str) and subspace in ("auto", "columns")
    if not (subspace is None or named or (counts and int(subspace) >= 1)):
        raise ValueError(
            'subspace must be a number of principal components, "columns", "auto" or None, not '
            f"{subspace!r}"
        )
    return subspace


def _obstacle(options: Options, subspace: Any, columns: Any, p: int) -> str | None:
    """An option that speaks of all the columns."""
    by_columns, steps = subspace == "columns", options.resolution
    conflicts = {
        'missing="marginalize"': options.takes_gaps,
        "fixed means": checked_fixed(options.fixed, columns, p, options.is_noisy).means is not None,
        "a volume of noise (noise=True can)": not isinstance(options.noise, bool),
        "init": by_columns and options.init is not None,
        "a Mixture as init (labels and means can)": isinstance(options.init, Mixture),
        "a resolution": not (by_columns or steps is None or options.finds_resolution),
    }
    return next((name for name, holds in conflicts.items() if holds), None)


def _within(subspace: Subspace, columns: Any, options: Options) -> tuple[tuple, Options]:
    """The names of the directions, and the options for a search of them."""
    (d, p), chosen, powers = subspace.directions.shape, subspace.columns, subspace.units.powers
    if chosen is None:
        init = options.init
        if np.ndim(init) == 2 and (means := np.asarray(unmasked(by_names(init, columns)))).size:
            if (
                means.shape[1] != p
                or means.dtype.kind not in "fiu"
                or not math.isfinite(means.sum())
            ):
                raise ValueError(f"the means of init must be finite numbers, in {p} columns")
            init = subspace.project(means)
        own = options.changed(transform=None, standardize=False, resolution=None, init=init)
        return tuple(f"principal component {i + 1}" for i in range(d)), own
    transform = None if powers is None else powers.values[chosen]
    if (resolution := options.resolution) is not None and not options.finds_resolution:
        resolution = given_rounding(resolution, columns, p).steps[chosen]
    names = tuple(columns[j] if columns else j for j in chosen.tolist())
    return names, options.changed(transform=transform, resolution=resolution)
