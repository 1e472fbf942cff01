"""The result of clustering."""

import dataclasses
import functools
import numbers
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.checksum import Checksum
from .._data.fixed import Fixed
from .._data.gaps import unobserved_rows
from .._data.options import Options, check_options
from .._data.preparation import prepare
from .._data.rounding import Rounding
from .._data.validation import as_table, as_weights, matching_table
from .._docstrings import RESULTS, documented
from .._ecm.arguments import check_integer
from .._ecm.likelihood import Likelihood
from .._ecm.state import Mixture
from .._ecm.table import Table
from .._exported import exported
from .._models.base import CovarianceModel
from .._models.catalogue import check_model
from .._search.solutions import Optimum, Solution
from .._text import counted, listed
from .agreement import Agreement, compare
from .assembly import compact, from_rows, without_rows
from .base import Fitted
from .clusters import Clusters
from .given_mixture import given_solution
from .influence import Sensitivity, influence, standard_errors
from .intervals import Intervals, intervals
from .modes import groups_of
from .page import write_page
from .report import Report
from .run import Run
from .saved import Record, listed_arrays, spell, unspell
from .stability import Stability, stability
from .summaries import describe_fixed, describe_rounding, describe_search, report_of

_PLAIN = (
    "likelihood",
    "classification_log_likelihood",
    "trim",
    "n_iter",
    "n_collapsed",
    "n_unobserved",
    "n_starts",
    "entropy",
)

# A summary looks for modes only up to this k p, so that it stays quick.
_MOST_MERGED = 2000


@documented(RESULTS, heading="Attributes")
@exported
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Fitted):
    """A fitted mixture, as `fit` returns it. It has everything that a `Distribution` has.

    Attributes:
        likelihood: "mixture" or "classification", which is the likelihood that was maximized.
        classification_log_likelihood: The log-likelihood with each row in its most probable
            component.
        trim: The share of the rows that was left out.
        trim_threshold: A row whose term of the log-likelihood is lower than this counts as trimmed.
        n_iter: The number of iterations of the best start.
        optima: The distinct local optima that were found, best first. Each has its
            `log_likelihood`, and in `n_finalists` the number of the search's best starts that ended
            there, independently of one another. Runs that began from other runs' results do not
            count, except that the best optimum of a search was reached at least once.
        n_collapsed: The number of starts that were discarded for a singular covariance.
        entropy: The relative entropy. It is 1 if every row is certain of its component, and 0 if no
            row has a preference. It is None in a model saved in format version 1.
        n_starts: The number of random starts, or likewise None.
        n_unobserved: The number of rows in which every value is missing. `n_samples` leaves them
            out.
    """

    likelihood: str
    _labels: np.ndarray  # in the smallest type, since a selection holds a thousand fits
    _low_density: float | None  # within any subspace, 99% of the fitted rows have at least this
    classification_log_likelihood: float
    trim: float
    trim_threshold: float
    n_iter: int
    optima: tuple[Optimum, ...]
    n_collapsed: int
    entropy: float | None
    n_starts: int | None
    n_unobserved: int = 0
    _fixed: Fixed = Fixed()  # noqa: RUF009
    _rounding: Rounding | None = None
    _rows: Table | None = None
    _checksum: Checksum | None = None
    _set_aside: tuple[int, ...] = ()  # the far rows that `cluster` left out
    _run: Run | None = None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A `deferred` fit gets its missing fields."""
            if name in self.__dataclass_fields__ and (read := vars(self).get("_read")):
                vars(self).update(read(), _read=None)
            return object.__getattribute__(self, name)

    @classmethod
    @documented(RESULTS, without=["init"])
    def from_mixture(
        cls, X: Any, mixture: Mixture, model: CovarianceModel, **options: Any
    ) -> "Fit":
        """Make a `Fit` of a mixture that was found elsewhere, such as by `solve`.

        Nothing is refitted, and the components keep their order. Components of weight zero at the
        end, as `active` leaves them, are dropped.

        Args:
            X: The rows that the mixture was fitted to.
            mixture: The parameters, in the units of X after any `transform`.
            model: The model that it was fitted under, with its bounds.
            **options: The options that it was fitted with, such as `sample_weight`, `trim` or `df`.

        Returns:
            The fit. If further iterations would move the mixture, it has `converged=False`, and a
            warning says so.

        Raises:
            ValueError: If the mixture does not suit the data, or breaks the model's constraints.
        """
        if isinstance(model, str) or model is None:
            raise ValueError(
                f"model must have its constants, which {model!r} does not; pass the one that the "
                'mixture was fitted with, such as Parsimonious.named("VEV", c=128)'
            )
        checked, model = check_options(options), check_model(model)
        if checked.init is not None:
            raise ValueError("nothing is fitted here, so that init has no meaning; use cp.fit")
        checked.refuse_estimates("from_mixture")
        table, columns = as_table(X, checked.takes_gaps)
        diagonal = model.rotation == "I" and getattr(mixture, "rotations", 0) is None
        data = prepare(table, columns, checked, model.is_scale_free, False, diagonal=diagonal)
        return assemble(given_solution(data, checked, mixture, model), checked, reorder=False)

    @property
    def labels(self) -> np.ndarray:
        """For each row, 0 to k - 1, or -1 where it is noise, or was trimmed or set aside.

        The components are in the order of their fixed values, or else as `order` says.
        """
        return self._labels.astype(np.intp)

    @property
    def means(self) -> np.ndarray:
        """The means, of shape (k, p). With `powers` they are on the transformed scale."""
        found, given = super().means, self._fixed.means
        if given is None:
            return found
        return np.where(np.isnan(given), found, self.working_density.units.transformed(given))

    @property
    def noise_volume(self) -> float | None:
        """The volume over which the noise is uniform, or None without noise."""
        _, units, region, *_ = self.working_density
        with np.errstate(over="ignore"):
            return region and float(np.exp(region.log_widths.sum() + units.log_volume))

    @property
    def n_parameters(self) -> float:
        """The number of parameters in the criteria. A bounded one counts as less than 1."""
        noisy = self.working_density.region is not None
        return super().n_parameters + self._fixed.more_parameters(self.k, self._within.p, noisy)

    @property
    def icl(self) -> float:
        """The BIC with the classification log-likelihood. Lower is better."""
        return self._criterion(self.classification_log_likelihood)

    @property
    def resolution(self) -> np.ndarray | None:
        """Each column's rounding step, or None if the values were taken as exact."""
        if self._rounding is None:
            return None
        return np.bincount(self._places_within, self._rounding.steps, self.p)

    @property
    def _places_within(self) -> np.ndarray:
        """Of the columns that the mixture was fitted to. Principal components are never rounded."""
        chosen = self._subspace and self._subspace.columns
        return np.arange(self.p) if chosen is None else chosen

    @property
    def piles(self) -> list[tuple[int, float, float]]:
        """The tied values that were given a wider step than their column's.

        Each entry has the column, the value and that step.
        """
        if self._rounding is None:
            return []
        _, values, widths = self._rounding
        places, columns = zip(*np.nonzero(widths.T)), self._places_within.tolist()
        return [(columns[j], float(values[i, j]), float(widths[i, j])) for j, i in places]

    @documented(RESULTS)
    def predict(self, X: Any) -> np.ndarray:
        """Assign rows to components.

        Returns:
            The most probable component of each row, or -1 if it is noise or would be trimmed.

        Raises:
            ValueError: If X lacks a column, has a missing value that the model does not allow, or
                has a value outside the domain of a transformation.
        """
        return self._labels_of(self._projected(self._table(X)))

    def _labels_of(self, rows: np.ndarray) -> np.ndarray:
        """For rows within any subspace."""
        density = self.working_density
        scores = density.score(rows)
        standing = density.standing(rows, scores.objective(self.likelihood == "classification"))
        return np.where(standing < self.trim_threshold, -1, scores.labels)

    @documented(RESULTS)
    def influence(
        self, X: Any = None, sample_weight: Any = None, *, covariances: bool = False
    ) -> Sensitivity:
        """Differentiate the parameters by the weight of each row.

        The degrees of freedom and the powers are held at their values, and the means are on the
        transformed scale.

        Args:
            X: The rows that the model was fitted to. Only a loaded model needs them.
            covariances: Whether to include the covariances.

        Returns:
            A named tuple of `weights`, `means` and `covariances`, each with a first axis of rows.

        Raises:
            ValueError: If the fit is not at an isolated optimum of the rows, or a loaded model is
                given none.
        """
        return influence(self, *self._fitted_rows(X, sample_weight), self.likelihood, covariances)

    @documented(RESULTS)
    def standard_errors(
        self, X: Any = None, sample_weight: Any = None, *, covariances: bool = False
    ) -> Sensitivity:
        """Estimate sandwich standard errors, from the influence of the rows.

        The degrees of freedom and the powers are held at their values, and the means are on the
        transformed scale.

        Args:
            X: The rows that the model was fitted to. Only a loaded model needs them.
            covariances: Whether to include the covariances.

        Returns:
            A named tuple of `weights`, `means` and `covariances`, shaped like those parameters.

        Raises:
            ValueError: If the fit is not at an isolated optimum of the rows, or a loaded model is
                given none.
        """
        return standard_errors(
            self, *self._fitted_rows(X, sample_weight), self.likelihood, covariances
        )

    @documented(RESULTS)
    def bootstrap(
        self,
        X: Any = None,
        sample_weight: Any = None,
        *,
        n_replicates: int = 999,
        level: float = 0.95,
        seed: int = 0,
    ) -> Intervals:
        """Estimate percentile intervals, by resampling the rows and refitting from this fit.

        The degrees of freedom and the powers are held at their values, and the means are on the
        transformed scale.

        Args:
            X: The rows that the model was fitted to. Only a loaded model needs them.
            n_replicates: The number of resamples.
            level: The coverage of the intervals.
            seed: The seed of the resampling.

        Returns:
            A named tuple of `lower`, `upper` and `replicates`. Each of those has `weights`, `means`
            and `covariances`.

        Raises:
            ValueError: If most replicates do not converge, or a loaded model is given no rows.
        """
        if isinstance(X, numbers.Integral):
            raise ValueError(f"the first argument is the table; pass n_replicates={X}")
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise ValueError(
                f"level must lie strictly between 0 and 1, as 0.95 does, not {level!r}"
            )
        counts = check_integer("n_replicates", n_replicates, 2), check_integer("seed", seed, 0)
        return intervals(
            self, *self._fitted_rows(X, sample_weight), self.likelihood, counts[0], level, counts[1]
        )

    @documented(RESULTS)
    def stability(
        self, X: Any = None, sample_weight: Any = None, *, n_resamples: int = 32, seed: int = 0
    ) -> Stability:
        """Measure how well each cluster is found again when the rows are resampled.

        Each resample is fitted from this fit and from a few new starts. The model, its degrees of
        freedom, its powers and its subspace stay as they are. Above 0.85 a cluster is very stable,
        and below 0.6 it should not be trusted (Hennig, 2007).

        Args:
            X: The rows that the model was fitted to. Only a loaded model needs them.
            n_resamples: The number of resamples.
            seed: The seed of the resampling.

        Returns:
            A named tuple. `by_cluster` has each cluster's mean Jaccard index with its best match,
            from 0 to 1, and `overall` is their mean.

        Raises:
            ValueError: If a loaded model is given no rows.
        """
        counts = check_integer("n_resamples", n_resamples, 1), check_integer("seed", seed, 0)
        rows, _ = self._fitted_rows(X, sample_weight)
        return stability(self, rows._replace(X=self._projected(rows.X)), *counts)

    def merged(self, n_clusters: int | None = None) -> Clusters:
        """Join components into clusters.

        Args:
            n_clusters: The number of clusters. By default, components are joined if they form one
                mode of the density, on the transformed scale if there is one.

        Returns:
            An object with `groups` (the components of each cluster), `n_clusters`, `labels`,
            `weights`, `predict`, `predict_proba` and `compare`.

        Raises:
            ValueError: If `n_clusters` is more than k.
        """
        if n_clusters is not None and check_integer("n_clusters", n_clusters, 1) > self.k:
            raise ValueError(
                f"{self.k} components cannot form {n_clusters} clusters; fit a larger k"
            )
        if n_clusters not in (found := vars(self).setdefault("_groups", {})):
            found[n_clusters] = tuple(map(tuple, groups_of(self.working_density, n_clusters)))
        return Clusters(self, found[n_clusters])

    def compare(self, known: Any) -> Agreement:
        """Compare the labels with known groups.

        Args:
            known: The group of each row. Rows for which it is missing are left out.

        Returns:
            A named tuple of `ari`, the adjusted Rand index, and `table`, the cross-table.

        Raises:
            ValueError: If `known` does not have one entry for each row.
        """
        return compare(known, self.labels)

    def summary(self, *, standard_errors: bool = False) -> str:
        """Describe the fit for people to read.

        Args:
            standard_errors: Whether to show those of the weights and the means.

        Returns:
            The text.
        """
        return self._report(self.standard_errors() if standard_errors else None).text()

    @documented(RESULTS)
    def report(
        self, path: str | os.PathLike[str], X: Any = None, sample_weight: Any = None
    ) -> None:
        """Write a report for people to read: one HTML file that needs no network.

        It has the groups in the units of the data, the figures, the warnings, any alternatives,
        and the call. It also measures the groups' `stability`.

        Args:
            path: The file to write. An existing one is replaced only when the new one is complete.
            X: The rows that the model was fitted to. A loaded model's report lacks some figures
                without them.
        """
        write_page(self, path, X, sample_weight)

    def _stability_on(self, rows: Table | None) -> tuple[float, ...]:
        """By cluster, or nothing where there is none to give."""
        if rows is None or self.k == 1 or round(rows.weights.sum()) <= self.k:
            return ()
        return tuple(self.stability(rows.X, rows.weights).by_cluster.tolist())

    def _drawn_rows(self, rows: Table) -> np.ndarray:
        """Those that counted. A row that was set aside would push the others into a corner."""
        return rows.X if rows.weights.all() else rows.X[rows.weights > 0]

    @property
    def _sizes(self) -> np.ndarray:
        """The rows of each cluster. Those without any value have the label of the heaviest."""
        sizes = np.bincount(self.labels + 1, minlength=self.k + 1)
        sizes[np.argmax([self.noise_weight, *self.weights])] -= self.n_unobserved
        return sizes[1:]

    def _repr_html_(self) -> str:
        return self._report(None).html()

    def _report(self, errors: Sensitivity | None) -> Report:
        facts = [("ICL", f"{self.icl:.3f}"), ("AIC", f"{self.aic:.3f}")]
        if self.entropy is not None and self.k > 1:
            facts.append(("entropy", f"{self.entropy:.3f} (1 is a certain assignment)"))
        if self.k > 1 or self.trim:
            facts.append(("starts", describe_search(self)))
        if (
            self.k * (d := self._within.p) <= _MOST_MERGED
            and len(groups := self.merged().groups) < self.k
        ):
            joined = ", ".join("+".join(map(str, group)) for group in groups)
            modes = counted(len(groups), "mode")
            facts.append(("merged", f"the {self.k} components form {modes}: {joined}"))
        if self.likelihood != "mixture":
            facts.append(("likelihood", self.likelihood))
        n_apart = len(self._labels) - self._sizes.sum() - self.n_unobserved - len(self._set_aside)
        if self.noise_volume is not None:
            where = f"weight {self.noise_weight:.3f} over a volume of {self.noise_volume:.4g}"
            facts.append(
                ("noise", f"{where}; {n_apart} rows{', with the trimmed' * bool(self.trim)}")
            )
        elif self.trim:
            facts.append(("trimmed", f"{n_apart} more rows"))
        if aside := self._set_aside:
            rows = f"row{'s' * (len(aside) > 1)} {listed(aside)}"
            facts.append(("set aside", f"{rows} (counting from 0), far from all others"))
        if self.n_unobserved:
            facts.append(("unobserved", f"{self.n_unobserved} more rows have no value at all"))
        if held := describe_fixed(self._fixed):
            facts.append(("fixed", held))
        if self._rounding is not None:
            facts.append(("resolution", f"values count as rounded: {describe_rounding(self)}"))
        if self.n_collapsed:
            facts.append(("collapsed", f"{self.n_collapsed} starts were discarded"))
        sizes = self._sizes
        if self.model.rotation == "V" and (few := np.flatnonzero(sizes <= d)).size:
            what = f"cluster {listed(few)} has too few rows for a covariance; the bounds set it"
            facts.append(("small", what))
        names = [f"cluster {j}" for j in range(self.k)]
        return report_of(self, counted(self.k, "component"), facts, names, sizes, errors)

    def _check_domain(self, rows: np.ndarray) -> None:
        """A row that was set aside may lie outside it, and any such row is then as far."""
        if not self._set_aside:
            super()._check_domain(rows)

    def _fitted_rows(self, X: Any, sample_weight: Any) -> tuple[Table, Likelihood]:
        """The rows in the user's units, and what was maximized on them."""
        if X is not None:
            table = matching_table(X, self.column_keys, self.p, self.missing == "marginalize")
            rows = Table(table, as_weights(sample_weight, len(table)))
            if len(table) == len(self._labels):
                rows.weights[list(self._set_aside)] = 0
            if not self._is_in_domain(table)[rows.weights > 0].all():
                self._check_domain(table)
        elif self._rows is None:
            raise ValueError("a loaded model does not hold its data; pass the X it was fitted to")
        else:
            rows = self._rows
            if self._checksum is not None:
                self._checksum.check(rows.X)
        units = self.working_density.units
        likelihood = self.working_density.likelihood(np.isnan(rows.X).any())._replace(
            rounding=self._rounding and self._rounding.variance(units),
            trim=self.trim or None,
            **self._fixed.in_units(units),
        )
        return rows._replace(weights=rows.weights * ~unobserved_rows(rows.X)), likelihood

    def _record(self) -> Record:
        record = super()._record() | {name: getattr(self, name) for name in _PLAIN}
        record |= {"kind": "fit", "trim_threshold": spell(self.trim_threshold)}
        means, weights = (
            None if a is None else np.where(np.isnan(a), None, a).tolist()  # type: ignore[call-overload]
            for a in self._fixed[:2]
        )
        record["fixed"] = {"means": means, "weights": weights, "equal": self._fixed.equal}
        record |= {"rounding": listed_arrays(self._rounding), "set_aside": list(self._set_aside)}
        record["low_density"] = self._low_density
        record["run"] = self._run and self._run._asdict() | {"warnings": list(self._run.warnings)}
        return record | {"optima": [tuple(one) for one in self.optima], "labels": self._labels}

    @classmethod
    def _fields_of(cls, record: Record) -> dict[str, Any]:
        fields = super()._fields_of(record) | {name: record[name] for name in _PLAIN}
        *given, equal = (record["fixed"][name] for name in Fixed._fields)
        means, weights = (None if a is None else np.array(a, np.float64) for a in given)
        return fields | {
            "_fixed": Fixed(means, weights, equal),
            "_run": (run := record["run"]) and Run(**run | {"warnings": tuple(run["warnings"])}),
            "_low_density": record["low_density"],
            "_set_aside": tuple(record["set_aside"]),
            "_rounding": record["rounding"] and Rounding(*map(np.array, record["rounding"])),
            "_labels": compact(record["labels"], len(record["weights"])),
            "trim_threshold": unspell(record["trim_threshold"]),
            "optima": tuple(Optimum(*optimum) for optimum in record["optima"]),
        }


def assemble(solution: Solution, options: Options, reorder: bool = True) -> Fit:
    """Order the components, and compute every reported number from them and all the rows."""
    fields = without_rows(solution, options, reorder)
    return Fit(**fields, **from_rows(solution, options, fields["working_density"]))


def deferred(solution: Solution, options: Options, n_samples: float) -> Fit:
    """`assemble`, except that the rows are read only when something that needs them is used."""
    fit, fields = object.__new__(Fit), without_rows(solution, options, reorder=True)
    single = solution._replace(optima=solution.optima[:1])
    read = functools.partial(from_rows, single, options, fields["working_density"])
    vars(fit).update(fields, n_samples=n_samples, _read=read)
    return fit


def amended(fit: Fit, of_rows: Callable[[], dict[str, Any]], **changes: Any) -> Fit:
    """With changed fields. Those that come `of_rows` wait for as long as the fit's own do."""
    names = [field.name for field in dataclasses.fields(Fit)]
    new, known = object.__new__(Fit), {n: v for n, v in vars(fit).items() if n in names} | changes
    if not vars(fit).get("_read"):
        vars(new).update(known | of_rows())
    else:
        later = [name for name in names if name not in known]
        vars(new).update(known, _read=lambda: {n: getattr(fit, n) for n in later} | of_rows())
    return new


def spaced_labels(fit: Fit, count: int) -> np.ndarray:
    """The labels of at most `count` evenly spaced rows, for which no other rows are read."""
    if vars(fit).get("_read") and fit._rows is not None:
        X = fit._rows.X
        if fit._checksum is not None:
            fit._checksum.check(X, wholly=False)
        return fit.working_density.score(fit._projected(X[:: -(-len(X) // count)])).labels
    return fit._labels[:: -(-len(fit._labels) // count)].astype(np.intp)


def smallest_share(fit: Fit) -> float:
    """Of the rows in clusters, by their weights if the fit still has them."""
    weights = None if fit._rows is None else fit._rows.weights
    sizes = np.bincount(fit.labels + 1, weights, fit.k + 1)[1:]
    return float(sizes.min() / (sizes.sum() or 1))
