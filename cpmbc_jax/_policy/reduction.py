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
from .._data.transform_option import given_powers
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

_NO_ROWS = np.zeros(0, int)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reduction:
    """The table to search. Without directions it has the user's own columns."""

    X: np.ndarray
    columns: tuple[Any, ...] | None
    options: Options  # in which the rows that are set aside have weight zero
    aside: np.ndarray
    directions: Directions | None = None
    whole: Any = None  # with directions, the user's `Table`
    whole_columns: tuple[Any, ...] | None = None
    checksum: Checksum | None = None

    def problem(self, models: Sequence[Any], wide_at: int = 0) -> Problem:
        return Problem.of_table(self.X, self.columns, self.options, models, wide_at=wide_at)

    @property
    def is_projected(self) -> bool:
        return self.directions is not None and self.directions.subspace.columns is None

    @property
    def leaves_powers(self) -> bool:
        """Whether the search itself can estimate powers."""
        return self.directions is None or not self.directions.counts

    def restored(self, fits: Sequence[Fit]) -> list[Fit]:
        """As fits of whole rows. What they share comes from the rows that the first keeps."""
        if len(self.aside):
            changes = (functools.partial(self._of_rows_aside, fit) for fit in fits)
            rows = tuple(self.aside.tolist())
            fits = [amended(fit, own, _set_aside=rows) for fit, own in zip(fits, changes)]
        if self.directions is None:
            return list(fits)
        kept, found = self._kept(fits[0]), []
        shared: dict[bytes, tuple[Subspace, np.ndarray]] = {}
        for fit in fits:
            if (key := b"" if fit.powers is None else fit.powers.tobytes()) not in shared:
                shared[key] = self._shared(fit, kept)
            found.append(self._of_whole_rows(fit, *shared[key]))
        return found

    def rescored(self, scored: Sequence[ScoredFit]) -> list[ScoredFit]:
        """The same for the fits of a selection, whose first has read all the rows."""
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

    def _of_rows_aside(self, fit: Fit) -> dict[str, Any]:
        """`predict` gives -1 below a threshold between their densities and those of the others."""
        density, labels = fit.working_density, fit._labels.copy()
        terms = density.score(self.X).objective(fit.likelihood == "classification")
        standing, labels[self.aside] = density.standing(self.X, terms), -1
        lowest = standing[self.options.sample_weight > 0].min()
        threshold = min(lowest - 1e-9, (lowest + standing[self.aside].max()) / 2)
        return {"_labels": labels, "trim_threshold": float(threshold)}

    def _kept(self, fit: Fit) -> np.ndarray:
        if not fit.trim:
            return self.whole.weights
        rows = Table(self.X, self.whole.weights)
        return fit.working_density.kept(rows, fit.likelihood == "classification", fit.trim)

    def _shared(self, fit: Fit, kept: np.ndarray) -> tuple[Subspace, np.ndarray]:
        """The subspace with its regression, and what that adds to each row's log-density."""
        assert self.directions is not None
        rows = sampled_rows(kept, self.whole.X.shape[1], self.options.seed)
        subspace = self.directions.subspace.with_powers_of(fit.working_density.units).with_shared(
            self.whole.X[rows], kept[rows], n_rows_of(kept), self.directions.counts
        )
        if subspace.n_flat:
            warn(
                f"the rows do not vary in {subspace.n_flat} of the directions outside the "
                "subspace, as where columns are constant or repeat others; the groups are sound, "
                "but drop such columns before you compare the likelihood with another model's"
            )
        return subspace, subspace.log_density(self.whole.X)

    def _of_whole_rows(self, fit: Fit, subspace: Subspace, terms: np.ndarray) -> Fit:
        def of_rows() -> dict[str, Any]:
            kept = self._kept(fit)
            shift = float(kept @ np.where(kept > 0, terms, 0))
            return {
                "log_likelihood": fit.log_likelihood + shift,
                "classification_log_likelihood": fit.classification_log_likelihood + shift,
                "optima": tuple(Optimum(value + shift, count) for value, count in fit.optima),
            }

        assert self.directions is not None
        n_powers = fit._estimated.n_powers + self.directions.n_powers
        return amended(
            fit,
            of_rows,
            column_keys=self.whole_columns,
            standardized=fit.standardized or self.directions.standardized,
            _estimated=fit._estimated._replace(n_powers=n_powers),
            _subspace=subspace,
            _rows=self.whole,
            _checksum=self.checksum,
        )


def reduced(X: Any, options: Options, subspace: Any, ks: Sequence[int]) -> Reduction:
    """For mixtures with any of these numbers of components."""
    X, columns = as_table(X, options.takes_gaps)
    return reduction_of(X, columns, options, subspace, ks, np.arange(X.shape[1]))


def reduction_of(
    X: np.ndarray,
    columns: tuple[Any, ...] | None,
    options: Options,
    subspace: Any,
    ks: Sequence[int],
    needed: np.ndarray,
    aside: np.ndarray = _NO_ROWS,
    may_standardize: bool = False,
) -> Reduction:
    """Only the `needed` columns are searched, and not the rows that are set `aside`."""
    (n, p), automatic = X.shape, isinstance(_checked(subspace), str) and subspace == "auto"
    if len(aside):
        options = options.changed(sample_weight=options.table_of(X).weights)
        options.sample_weight[aside] = 0
    obstacle = None if subspace is None else _obstacle(options, subspace, columns, p)
    if automatic and (len(needed) <= tuned.WIDEST_WHOLE or n < 3 or obstacle):
        subspace = None
    if subspace is None and len(needed) == p:
        return Reduction(X=X, columns=columns, options=options, aside=aside)
    if subspace is not None and obstacle:
        raise ValueError(
            f"subspace={subspace!r} cannot be combined with {obstacle}; leave out one of the two"
        )
    X, checksum = copied_or_checked(X)
    problem = (whole := options.table_of(X), columns, options, needed)
    if subspace is None:
        directions = Directions(Subspace.of_columns(needed, p, None), counts=False)
    elif subspace == "columns":
        directions = informative_columns(*problem, ks)
    else:
        count = min(tuned.N_DIRECTIONS, n - 2) if automatic else int(subspace)
        directions = principal_components(*problem, count, may_standardize)
        if not automatic and (rank := len(directions.subspace.directions)) < count:
            raise ValueError(
                f"subspace is {count}, but the rows vary in only {rank} directions; ask for at "
                f"most {rank}"
            )
        warn(*warnings_of_roles(X, columns))
    names, own = _within(directions, columns, options)
    return Reduction(
        X=directions.subspace.project(X),
        columns=names,
        options=own,
        aside=aside,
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


def _within(directions: Directions, columns: Any, options: Options) -> tuple[tuple, Options]:
    """The names of the directions, and the options for a search of them."""
    subspace, transform = directions.subspace, options.transform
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
    if directions.counts:
        transform = None if powers is None else powers.values[chosen]
    elif not (transform is None or isinstance(transform, str)):
        transform = given_powers(transform, columns, p)[chosen]
    if (resolution := options.resolution) is not None and not options.finds_resolution:
        resolution = given_rounding(resolution, columns, p).steps[chosen]
    names = tuple(columns[j] if columns else j for j in chosen.tolist())
    return names, options.changed(transform=transform, resolution=resolution)
