"""The options of a search, checked once."""

import dataclasses
import functools
import math
import numbers
import time
from collections.abc import Callable, Sequence, Sized
from typing import Any

import numpy as np

from .._ecm.arguments import check_df, check_integer, is_classification, is_marginalized
from .._ecm.table import Table
from .validation import as_weights

DEFAULT_TOL = 1e-10

# Called with a stage's description and the share of it that is done.
Reporter = Callable[[str, float], None]
# The search leaves the rest of the limit to the finish.
_SEARCH_SHARE = 0.8
_LEAST_GRACE = 1.0


class Clock:
    """The time that a call has left. Ask it only where a yes would cut the work short."""

    def __init__(self, limit: float | None) -> None:
        self.limit, self._start = math.inf if limit is None else limit, time.monotonic()
        self.was_cut = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def ends_search(self) -> bool:
        self.was_cut |= self.elapsed > _SEARCH_SHARE * self.limit
        return self.was_cut

    def ends_finish(self, begun: float) -> bool:
        """A finish that had begun late, perhaps by compiling, still gets a little time."""
        over = self.elapsed > max(self.limit, begun + max(self.limit / 5, _LEAST_GRACE))
        self.was_cut |= over
        return over


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; found {value!r}")


@dataclasses.dataclass(frozen=True)
class Options:
    """`_docstrings.py` describes these."""

    n_starts: int = 1000
    seed: int = 0
    likelihood: str = "mixture"
    sample_weight: Any = None
    trim: float = 0.0
    init: Any = None
    search: str = "race"
    max_iter: int = 1000
    tol: float = DEFAULT_TOL
    standardize: bool = False
    resolution: Any = "auto"
    time_limit: float | None = None
    missing: str = "error"
    noise: bool | float = False
    fixed: Any = None
    dtype: Any = None
    progress: bool | Reporter = False
    devices: Any = None
    sharding: str = "auto"
    memory_budget: int | None = None
    df: float | str | None = None
    transform: Any = None
    order: str = "weight"

    def __post_init__(self) -> None:
        check_integer("n_starts", self.n_starts, 1)
        check_integer("seed", self.seed, 0)
        check_integer("max_iter", self.max_iter, 1)
        is_classification(self.likelihood)
        check_choice("search", self.search, ("race", "exhaustive"))
        check_choice("order", self.order, ("weight", "start"))
        if self.order == "start" and self.init is None:
            raise ValueError('order="start" keeps the order of init; give init, or leave order out')
        check_choice("sharding", self.sharding, ("auto", "starts", "rows"))
        if not isinstance(self.trim, numbers.Real) or not 0 <= float(self.trim) < 1:
            raise ValueError(f"trim must be a share from 0 to below 1, not {self.trim!r}")
        if not isinstance(self.tol, numbers.Real) or not float(self.tol) >= 0:
            raise ValueError(f"tol must be a number of at least 0, not {self.tol!r}")
        if self.dtype is not None:
            name = self.dtype if isinstance(self.dtype, str) else np.dtype(self.dtype).name
            check_choice("dtype", name, ("float32", "float64"))
        if self.memory_budget is not None and not self.memory_budget > 0:
            raise ValueError(f"memory_budget must be a number of bytes, not {self.memory_budget!r}")
        if isinstance(self.devices, Sized) and not len(self.devices):
            raise ValueError("devices is empty; pass some of jax.devices(), or None for all")
        limit = self.time_limit
        if limit is not None and (not isinstance(limit, numbers.Real) or not float(limit) > 0):
            raise ValueError(f"time_limit must be a positive number of seconds, not {limit!r}")
        is_marginalized(self.missing)
        if self.noise is None or isinstance(self.noise, np.bool_):
            object.__setattr__(self, "noise", bool(self.noise))
        volume = isinstance(self.noise, numbers.Real) and 0 < float(self.noise) < np.inf
        if not (isinstance(self.noise, bool) or volume):
            raise ValueError(f"noise must be True, False or a positive volume, not {self.noise!r}")
        if not (self.df is None or self.estimates_df):
            check_df(self.df)
            object.__setattr__(self, "df", float(self.df))
        _ = self.clock

    @property
    def takes_gaps(self) -> bool:
        return is_marginalized(self.missing)

    @property
    def is_noisy(self) -> bool:
        return self.noise is not False

    @property
    def finds_resolution(self) -> bool:
        return isinstance(self.resolution, str) and self.resolution == "auto"

    @property
    def estimates_df(self) -> bool:
        return isinstance(self.df, str) and self.df == "auto"

    @property
    def estimates_powers(self) -> bool:
        return isinstance(self.transform, str) and self.transform == "auto"

    def changed(self, **changes: Any) -> "Options":
        """For another part of the same call, and so with the same clock."""
        options = dataclasses.replace(self, **changes)
        vars(options)["clock"] = self.clock
        return options

    def table_of(self, X: np.ndarray) -> Table:
        """The rows, with the options that have an entry for each."""
        return Table(X, as_weights(self.sample_weight, len(X)))

    def refuse_estimates(self, task: str) -> None:
        if self.estimates_df or self.estimates_powers:
            name, field = ("df", "df") if self.estimates_df else ("transform", "powers")
            raise ValueError(
                f'{task} does not estimate {name}; fit with {name}="auto" first, and then pass '
                f"{name}=fit.{field}"
            )

    @functools.cached_property
    def clock(self) -> Clock:
        """It runs from the start of the call."""
        return Clock(self.time_limit)

    @functools.cached_property
    def best_so_far(self) -> dict[Any, tuple[int, float]]:
        """For progress, the best deviance of the call's searches, after the rows that it is for."""
        return {}


def check_options(options: dict[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    for name in options.keys() - known:
        raise TypeError(f"unknown option {name!r}; the options are {', '.join(known)}")
    return Options(**options)
