"""A mixture as a distribution: its parameters, its density and its parts."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.density import Density
from .._data.frames import refilled
from .._data.memory import check_array
from .._data.powers import Powers
from .._data.region import Region
from .._data.subspace import Shared, Subspace
from .._data.units import Units, chunks
from .._data.validation import matching_table
from .._docstrings import RESULTS, documented
from .._ecm.arguments import check_integer
from .._ecm.gaussians import rows_from_normals
from .._ecm.state import Components, Mixture, to_mixture
from .._exported import exported
from .._numerics.spectrum import Spectrum, from_roots
from .._text import listed
from .._warnings import warn
from . import sections
from .saved import FORMAT, VERSION, Record, listed_arrays, spell, unspell, upgraded
from .sections import imputed

_PLAIN = ("missing",)
_N_DRAWS, _WIDEST_QUASI_RANDOM = 1 << 14, 256


@documented(RESULTS, heading="Attributes")
@exported
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Distribution:
    """A mixture as a probability distribution. `marginal` and `conditional` return one.

    Its arrays are NumPy float64, and its methods work in the units of the data. If it has `powers`,
    then `means`, `covariances` and `mixture` are those of the transformed columns.
    """

    if TYPE_CHECKING:
        columns: tuple[str, ...] | None
    else:
        columns: dataclasses.InitVar[Any] = None  # only `column_keys` is stored; see `_names`
    working_density: Density  # for the layers above: the mixture in the units of the search
    missing: str = "error"  # or "marginalize", and then new rows may have gaps too
    # For the layers above: what frames are matched by. These may be integers, unlike `columns`.
    column_keys: tuple[Any, ...] | None = None
    _subspace: Subspace | None = None  # then `working_density` is that of the projected rows

    def __post_init__(self, columns: Any) -> None:  # type: ignore[override]
        vars(self)["column_keys"] = columns or self.column_keys

    @property
    def k(self) -> int:
        """The number of components."""
        return len(self.working_density.components.weights)

    @property
    def p(self) -> int:
        """The number of columns."""
        return len(self._units.centre)

    @property
    def subspace(self) -> np.ndarray | None:
        """None, or the directions in which the components differ, of shape (d, p).

        They are principal components, or rows of the identity matrix for chosen columns. With
        `powers` they apply to the transformed columns.
        """
        return self._subspace and self._subspace.directions / self._subspace.units.scale

    @property
    def _units(self) -> Units:
        return (self._subspace or self.working_density).units

    @property
    def _within(self) -> "Distribution":
        """The mixture of the projected rows."""
        if self._subspace is None:
            return self
        return Distribution(
            columns=None, working_density=self.working_density, missing=self.missing
        )

    def _projected(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._subspace is None else self._subspace.project(rows)

    @property
    def weights(self) -> np.ndarray:
        """The weights of the components, of shape (k,). They sum to 1 less `noise_weight`."""
        return self.working_density.components.weights.copy()

    @property
    def means(self) -> np.ndarray:
        """The means, of shape (k, p). With `powers` they are on the transformed scale."""
        centre, scale, _ = self.working_density.units
        means = centre + scale * self.working_density.components.means
        return means if self._subspace is None else self._subspace.means(means)

    @property
    def centres(self) -> np.ndarray:
        """The `means` in the units of the data. Each is its component's median in each column."""
        powers = self._units.powers
        return self.means if powers is None else powers.invert(self.means)

    @property
    def df(self) -> float:
        """The degrees of freedom of t components, or infinity for Gaussian ones."""
        return self.working_density.df

    @property
    def powers(self) -> np.ndarray | None:
        """The power of each column's transformation, or None if the columns are as given."""
        powers = self._units.powers
        return None if powers is None else powers.values.copy()

    @documented(RESULTS)
    def transformed(self, X: Any) -> np.ndarray:
        """Apply the power transformations, if there are any.

        Returns:
            The rows on the scale of `means`, `covariances` and `mixture`.

        Raises:
            ValueError: If X lacks a column, has a missing value that the model does not allow, or
                has a value outside the domain of a transformation.
        """
        return np.array(self._units.transformed(self._table(X, gaps=True)))

    @property
    def covariances(self) -> np.ndarray:
        """The covariances, of shape (k, p, p). With `powers` they are on the transformed scale.

        For t components these are the scale matrices, which are (df - 2) / df of the covariances.
        With a `subspace`, only their part within it is scaled so.
        """
        scale = self.working_density.units.scale
        self._check_matrices()
        if self._subspace is not None:
            return self._subspace.covariances(self._within.covariances)
        return np.asarray(
            to_mixture(self.working_density.components).covariances * scale * scale[:, None]
        )

    @functools.cached_property
    def mixture(self) -> Mixture:
        """The parameters as a `Mixture`, which `solve` and the other pure functions take."""
        self._check_matrices()
        density = self._density_of(list(range(self.p))) if self._subspace else self.working_density
        (values, rotations), scale = density.components.spectrum, density.units.scale
        if rotations is None:
            spectrum = Spectrum(values * scale**2, None).in_form(diagonal=False)
        elif np.ptp(scale) == 0:
            spectrum = Spectrum(values * scale**2, rotations.copy())
        else:
            spectrum = from_roots(scale[:, None] * rotations * np.sqrt(values)[:, None])
        parameters: Any = (self.weights, self.means, spectrum)
        return to_mixture(Components(*parameters))

    @property
    def _variances(self) -> np.ndarray:
        """The diagonals of `covariances`."""
        if self._subspace is not None:
            return self._subspace.variances(self._within.covariances)
        (_, _, spectrum), units, *_ = self.working_density
        return spectrum.variances * units.scale**2

    def _check_matrices(self) -> None:
        remedy = "take the `marginal` of the columns that you need"
        check_array("the covariances", 2 * self.k * self.p**2, self.p, remedy)

    @property
    def noise_weight(self) -> float:
        """The weight of the uniform component, or 0 without one."""
        return self.working_density.noise_weight

    @documented(RESULTS)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute the probability that each row belongs to each component.

        Returns:
            An array of shape (n, k). With noise, a row sums to 1 less its chance of being noise.

        Raises:
            ValueError: If X lacks a column, has a missing value that the model does not allow, or
                has a value outside the domain of a transformation.
        """
        return self.working_density.probabilities(self._projected(self._table(X)))[:, : self.k]

    @documented(RESULTS)
    def impute(self, X: Any, *, draw: bool = False, seed: int = 0) -> Any:
        """Fill the missing values with their conditional means, given the rest of their rows.

        With `powers`, the mean is taken on the transformed scale and then transformed back.

        Args:
            draw: Whether to fill in random draws. Several seeds then give a multiple imputation.
            seed: The seed of those draws.

        Returns:
            A table of the same kind as X.

        Raises:
            ValueError: If X lacks a column, or has a value outside the domain of a transformation.
        """
        rows = self._table(X, gaps=True)
        rng = np.random.default_rng(check_integer("seed", seed, 0)) if draw else None
        density = self._whole_density() if np.isnan(rows).any() else self.working_density
        return refilled(X, self.column_keys, rows, imputed(density, rows, rng))

    @documented(RESULTS)
    def log_density(self, X: Any) -> np.ndarray:
        """Evaluate the mixture's density, in the units of the data.

        Returns:
            The log-density of each row.

        Raises:
            ValueError: If X lacks a column, has a missing value that the model does not allow, or
                has a value outside the domain of a transformation.
        """
        rows = self._table(X)
        found = self.working_density.score(self._projected(rows)).total
        return found if self._subspace is None else found + self._subspace.log_density(rows)

    def sample(self, n: int, seed: int = 0, *, return_labels: bool = False) -> Any:
        """Draw random rows.

        Args:
            n: How many.
            seed: The seed of the random numbers.
            return_labels: Whether to return the component of each row too, with -1 for noise.

        Returns:
            An array of shape (n, p), or that and the labels.
        """
        rng = np.random.default_rng(seed)
        weights, means, spectrum = self.working_density.components
        if (region := self.working_density.region) is not None:
            weights = np.append(weights, self.working_density.noise_weight)
        labels = rng.choice(len(weights), check_integer("n", n, 0), p=weights / weights.sum())
        rows, noise = rng.normal(size=(n, means.shape[1])), labels == self.k
        rows *= self.working_density.stretches(rng, n)
        roots, labels[noise] = spectrum.roots, -1
        for part in chunks(n, spectrum.n_entries):
            rows[part] = rows_from_normals(means, roots, labels[part], rows[part])
        if region is not None:
            rows[noise] = region.sample(rng, noise.sum())
        rows = self.working_density.units.restore(rows)
        if self._subspace is not None:
            rows = self._subspace.sample(rows, self.working_density.units, rng)
        return (rows, labels) if return_labels else rows

    def marginal(self, columns: Any) -> "Distribution":
        """Take the distribution of some of the columns.

        Args:
            columns: One column or a list of them, by name or by position from 0.

        Returns:
            Their mixture.

        Raises:
            ValueError: If a column does not exist, or is given twice.
        """
        return self._section([columns] if np.ndim(columns) == 0 else list(columns), {})

    def conditional(self, given: Mapping[Any, float]) -> "Distribution":
        """Take the distribution of the other columns, given the values of some.

        Args:
            given: A mapping from columns, by name or by position from 0, to their values.

        Returns:
            The mixture of the other columns.

        Raises:
            ValueError: If a column does not exist, a value cannot be used, or no column is left.
        """
        if not hasattr(given, "items"):
            raise ValueError(
                f"given must map columns to their values, as in {{0: 1.5}}, not {given!r}"
            )
        places = dict(zip(self._places(list(given.keys())), (value for _, value in given.items())))
        if not all(isinstance(v, numbers.Real) and abs(float(v)) < 1e150 for v in places.values()):
            raise ValueError(f"the given values must be finite numbers, not {given!r}")
        self._table(np.array([[places.get(j, 1) for j in range(self.p)]], float))
        return self._section([j for j in range(self.p) if j not in places], places)

    def log_density_level(self, probability: Any) -> Any:
        """Find the contour of the density that encloses a given probability.

        Args:
            probability: A number from 0 to 1, or an array of them.

        Returns:
            The value of `log_density` above which that much of the probability lies.
        """
        if self._subspace is None and self.p <= _WIDEST_QUASI_RANDOM:
            return sections.log_level(self.working_density, _probabilities(probability))
        parts = enumerate(chunks(_N_DRAWS, self.p))
        logs = [self.log_density(self.sample(part.stop - part.start, i)) for i, part in parts]
        return np.quantile(np.concatenate(logs), 1 - _probabilities(probability))

    def cdf(self, x: Any) -> Any:
        """Evaluate the distribution function of a mixture of one column.

        Args:
            x: A value, or an array of them.

        Returns:
            The probability of a value up to each x.

        Raises:
            ValueError: If the mixture has several columns. Take its `marginal` first.
        """
        if np.isnan(values := np.asarray(x, np.float64)).any():
            raise ValueError("x contains NaN; drop those values")
        return sections.cdf(self._line(), values)

    def quantile(self, probability: Any) -> Any:
        """Invert `cdf`.

        Args:
            probability: A number from 0 to 1, or an array of them.

        Returns:
            The value below which that much of the probability lies.

        Raises:
            ValueError: If the mixture has several columns. Take its `marginal` first.
        """
        return sections.quantile(self._line(), _probabilities(probability))

    def cut_points(self) -> np.ndarray:
        """Find where the most probable component changes, in a mixture of one column.

        Returns:
            Those values in increasing order, except any in the far tails.

        Raises:
            ValueError: If the mixture has several columns. Take its `marginal` first.
        """
        return sections.cut_points(self._line())

    def __repr__(self) -> str:
        return f"Distribution({self.k} components of {self.column_keys or f'{self.p} columns'})"

    def _places(self, columns: list[Any]) -> list[int]:
        names, places = self.column_keys or (), []
        for column in columns:
            if column not in names and not (
                isinstance(column, numbers.Integral) and column in range(self.p)
            ):
                raise ValueError(
                    f"there is no column {column!r}; give a place from 0 to {self.p - 1}"
                    + (f" or one of {listed(names)}" if names else "")
                )
            places.append(names.index(column) if column in names else int(column))
        if len(set(places)) < len(places):
            raise ValueError(f"a column is named twice in {columns}; give each once")
        return places

    def _section(self, columns: list[Any], given: dict[int, float]) -> "Distribution":
        if not columns:
            raise ValueError("no column is left; keep at least one")
        places = columns if given else self._places(columns)
        names = self.column_keys and tuple(self.column_keys[j] for j in places)
        density = self.working_density
        if self._subspace is not None:
            self._check_section(involved := [*places, *given])
            density, places = self._density_of(involved), list(range(len(places)))
            given = dict(enumerate(given.values(), len(places)))
        density = sections.section(density, places, given)
        return Distribution(columns=names, working_density=density, missing=self.missing)

    def _density_of(self, columns: list[int]) -> Density:
        """As a mixture without a subspace."""
        if self._subspace is None:
            return sections.section(self.working_density, columns, {})
        return sections.of_subspace(self._subspace, self._within, columns)

    def _whole_density(self) -> Density:
        if self._subspace is None:
            return self.working_density
        self._check_section(columns := list(range(self.p)))
        return self._density_of(columns)

    def _check_section(self, columns: list[int]) -> None:
        assert self._subspace is not None
        check_array("the covariances", 4 * self.k * len(columns) ** 2, self.p, "use fewer of them")
        plain = self.df == np.inf and self.working_density.region is None
        if not (plain or self._subspace.holds(columns)):
            warn(
                "this is approximate, since outside its subspace the fit has neither t components "
                "nor noise; for an exact result, fit with df=None and no noise, or subspace=None"
            )

    def _line(self) -> Density:
        if self.p > 1:
            raise ValueError(
                f"this is for one column, and the mixture has {self.p}; take its marginal first, "
                "as in fit.marginal(column)"
            )
        return self._whole_density()

    def __getstate__(self) -> Record:
        """A pickle holds the saved format, and so not the user's data."""
        return self._record()

    def __setstate__(self, record: Record) -> None:
        type(self).__init__(self, **self._fields_of(upgraded(record, "the pickle")))

    def _record(self) -> Record:
        (weights, means, (values, rotations)), (centre, scale, powers), *rest = self.working_density
        record = {"format": FORMAT, "version": VERSION, "columns": self.column_keys}
        record |= {name: getattr(self, name) for name in _PLAIN}
        record |= {"centre": centre, "scale": scale, "weights": weights, "means": means}
        record |= {"region": listed_arrays(rest[0]), "gap_credit": rest[1]}
        record |= {"df": spell(self.df), "powers": listed_arrays(powers)}
        record["subspace"] = self._subspace and _subspace_record(self._subspace)
        return record | {"eigenvalues": values, "rotations": rotations}

    @classmethod
    def _fields_of(cls, record: Record) -> dict[str, Any]:
        k, p = np.shape(record["means"])

        def array(name: str, *shape: int) -> Any:
            return np.array(record[name], np.float64).reshape(shape)

        rotations = None if record["rotations"] is None else array("rotations", k, p, p)
        spectrum = Spectrum(array("eigenvalues", k, p), rotations)
        components = Components(array("weights", k), array("means", k, p), spectrum)
        powers = record["powers"] and Powers(*map(np.array, record["powers"]))
        units = Units(array("centre", p), array("scale", p), powers)
        region = record["region"] and Region(*map(np.array, record["region"]))
        credit = None if record["gap_credit"] is None else array("gap_credit", p)
        return {name: record[name] for name in _PLAIN} | {
            "_subspace": record["subspace"] and _subspace_of(record["subspace"], p),
            "columns": record["columns"] and tuple(record["columns"]),
            "working_density": Density(components, units, region, credit, unspell(record["df"])),
        }

    def _table(self, X: Any, gaps: bool = False) -> np.ndarray:
        rows = matching_table(X, self.column_keys, self.p, gaps or self.missing == "marginalize")
        self._check_domain(rows)
        return rows

    def _is_in_domain(self, rows: np.ndarray) -> np.ndarray:
        """For each row. A table with other columns is refused."""
        rows = matching_table(rows, None, self.p, gaps=True)
        if (powers := self._units.powers) is None:
            return np.ones(len(rows), bool)
        return (rows[:, ~powers.signed] <= 0).sum(1) == 0

    def _check_domain(self, rows: np.ndarray) -> None:
        if (powers := self._units.powers) is not None:
            powers.check_domain(rows, self.columns)


def _names(self: Distribution) -> tuple[str, ...] | None:
    """The names of the columns, or None if they have none or are numbered."""
    keys = self.column_keys
    return keys if keys is not None and all(isinstance(key, str) for key in keys) else None


Distribution.columns = property(_names)  # type: ignore[assignment,misc]


def _subspace_record(subspace: Subspace) -> Record:
    (centre, scale, powers), directions, columns, shared = subspace
    record = {"centre": centre, "scale": scale, "powers": listed_arrays(powers)}
    return record | {"directions": directions, "columns": columns} | shared._asdict()


def _subspace_of(record: Record, d: int) -> Subspace:
    p = len(record["centre"])
    shapes = {"centre": p, "scale": p, "directions": (d, p), "mean": p, "loadings": (p, d)}
    shapes |= {"axes": (-1, p), "variances": len(record["axes"])}
    own = record | {n: np.asarray(record[n], np.float64).reshape(s) for n, s in shapes.items()}
    powers = record["powers"] and Powers(*map(np.array, record["powers"]))
    columns = None if record["columns"] is None else np.array(record["columns"], int).reshape(d)
    shared = Shared(*(own[name] for name in Shared._fields))
    return Subspace(Units(own["centre"], own["scale"], powers), own["directions"], columns, shared)


def _probabilities(given: Any) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "fiu" or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"a probability must lie between 0 and 1, not {given!r}")
    return values.astype(np.float64)
