"""The descriptions of arguments that several functions share, and how they get into docstrings."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

Target = TypeVar("Target")

FIT_OPTIONS = {
    "n_starts": "The number of random starts. Where iterations are costly, only the best of them "
    "by k-means are run in the model itself.",
    "seed": "The seed of the random starts. The same seed gives the same result.",
    "likelihood": '"mixture" for EM, or "classification" for classification EM, which gives each '
    "row wholly to one component.",
    "sample_weight": "A weight for each row. A weight of 2 is the same as a repeated row.",
    "trim": "The share of the rows to leave out as outliers. They get the label -1.",
    "init": "A start to use in place of the random ones: a label for each row (-1 leaves a row "
    "out), k means, or a `Mixture`.",
    "search": '"race" drops poor starts early, and makes new starts from the best ones. '
    '"exhaustive" runs every start for up to `max_iter` iterations.',
    "max_iter": "The most iterations for a start, and again for the final run of the best ones.",
    "tol": "A fit has converged when an iteration gains less log-likelihood than this per row.",
    "standardize": "Whether to apply the constraints to columns of unit variance. Automatic bounds "
    "do so by themselves if the columns' units differ by many powers of ten.",
    "resolution": "The step to which the values were rounded: one for all columns, one for each, "
    'or a mapping by name. "auto" detects the steps, and uses them only if tied values would '
    "otherwise decide the fit; with an explicit model it only warns. None takes the values as "
    "exact.",
    "time_limit": "Seconds after which the search stops, and the best start so far is run to "
    "convergence. A warning then says so.",
    "missing": '"error" refuses NaN. "marginalize" takes it for a value that is missing at random, '
    "and maximizes the likelihood of what was observed.",
    "noise": "True adds a uniform component for outliers over the region of the data, and a "
    "number adds one over that volume. Its rows get the label -1.",
    "fixed": 'Parameters to hold fixed: a mapping with "means" of shape (k, p), "weights" of shape '
    '(k,) or "equal", or both. NaN leaves the mean or the weight of a component free.',
    "dtype": 'The precision in which starts are compared, "float32" or "float64". The default '
    "suits the device. The result is always computed in float64.",
    "progress": "True shows a progress bar. A function is called with the name of each stage and "
    "the share of it that is done.",
    "devices": 'JAX devices, or names such as "gpu" or "gpu:1". The default is '
    "`jax.default_device` if that is set, and otherwise all devices.",
    "sharding": 'What several devices divide among them: "starts", "rows", or "auto" to go by the '
    "size of the table.",
    "memory_budget": "The bytes of working memory for one batch of starts on one device.",
    "df": "The degrees of freedom of Student t components, which have heavy tails. "
    '"auto" estimates one value for all components, and None gives Gaussian components.',
    "transform": 'A power transformation of the columns, for skewed data: "log", a power for each '
    'column (or a mapping by name), or "auto" to estimate the powers with the mixture. The means '
    "and covariances are then those of the transformed columns. None leaves the columns alone.",
    "order": '"weight" numbers the components by decreasing weight. With "start", component j is '
    "the one that began as component j of `init`, so that labels mean the same after a refit.",
}
HOST = FIT_OPTIONS | {
    "X": "The table, with a row for each observation: an array, or a data frame of pandas, polars "
    "or pyarrow.",
    "k": "The number of components.",
    "model": 'The covariance model, or a name such as "VEV" or "2-CPC". The default is "VVV", or '
    '"VVI" if there are at most k·p rows. For a name the bounds are chosen from the data.',
    "subspace": "Lets the groups differ in only a few directions, and share one Gaussian for the "
    'rest of each row: a number of principal components, "columns" to choose among the columns, or '
    '"auto" for ten components if there are more than 20 columns. None uses all the columns.',
    "max_components": "Try every k from 1 to this number, or the values in a list.",
    "family": 'The models to compare. "parsimonious" has the 14 classical models, and then refines '
    'the bounds of the best. "eigenratio" has `EigenRatio` with every power of two. "grouped" '
    "adds every G-CPC and G-PROP model to the classical ones.",
    "criterion": '"bic", "icl", or "cla", which is the BIC of fits by classification EM.',
    "priors": "The prior probabilities of the classes, as a mapping by label or in the order of "
    "the sorted labels. They affect only prediction. The default is the shares of the classes.",
}
PURE = {name: FIT_OPTIONS[name] for name in ("likelihood", "missing", "fixed")} | {
    "key": "A key from `jax.random.key`.",
    "X": "The rows, of shape (n, p).",
    "k": "The number of components. It is static.",
    "n_starts": "The number of random starts. It is static.",
    "mixture": "The parameters.",
    "model": "The covariance model. Its constants may be traced.",
    "sample_weight": "A weight for each row. One of weight zero has no effect, even if it is NaN.",
    "trim": "The share of the rows with the lowest density, which are left out.",
    "labels": "For each row, the component that it is known to belong to, or -1.",
    "noise": "True adds a uniform component over the region of X, and a number adds one over that "
    "volume. Its weight is 1 less the sum of the mixture's weights.",
    "df": "The degrees of freedom of Student t components, whose scale matrices are then the "
    "mixture's covariances. It may be traced. None gives Gaussian components.",
    "active": "How many of the k components to use; the others get weight zero. It may be traced.",
    "diagonal": "Whether the mixtures have `rotations=None`, so that no p × p matrix is built. The "
    'model must then have `rotation="I"`. It is static.',
    "max_iter": "The most iterations.",
    "tol": "How near to a fixed point the parameters must be, in units of a component's spread. "
    "The default is about 1e-9 in float64 and 1e-4 in float32.",
}
RESULTS = {
    "X": "Rows with the model's columns. The columns of a data frame are matched by name.",
    "columns": "The names of the columns, or None.",
    "missing": '"marginalize" if new rows may have missing values, and otherwise "error".',
    "working_density": "Internal, and not part of the supported interface.",
    "column_keys": "Internal, and not part of the supported interface.",
    "model": "The covariance model, with the bounds that were used.",
    "standardized": "Whether the bounds apply to columns of unit variance.",
    "n_samples": "The number, or the total weight, of the rows that the likelihood counts.",
    "log_likelihood": "The log-likelihood of those rows, in the units of the data.",
    "converged": "Whether the iterations met their tolerance.",
    "sample_weight": "A weight for each row of X.",
    "y": "Not used. It is there for scikit-learn's pipelines.",
    "fitted": "A `Fit` or a `Discriminant`.",
    "selection": "What `select` or `cluster` returned.",
    "ari_threshold": "Two partitions count as the same if their adjusted Rand index reaches this.",
    "ax": "The matplotlib axes to draw on. By default a new figure is made.",
}

_SECTION = re.compile(r"^(?:Args|Attributes):\n((?:    .*\n?)*)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\*{0,2}\w+): (.*(?:\n        .*)*)", re.MULTILINE)
_LATER = re.compile(r"^(?:Returns|Raises|Example):\n|\Z", re.MULTILINE)


def documented(
    shared: Mapping[str, str], without: Collection[str] = (), heading: str = "Args"
) -> Callable[[Target], Target]:
    """Complete a docstring with the `shared` descriptions of the arguments that it leaves out.

    A function that takes further keywords gets those of `fit`, except the ones in `without`.
    """

    without = {*without, "order"} if "init" in without else without

    def decorate(target: Any) -> Any:
        if not target.__doc__:  # Python was started with -OO
            return target
        text = inspect.cleandoc(target.__doc__) + "\n"
        section = _SECTION.search(text)
        own = dict(_ENTRY.findall(section[1])) if section else {}
        parameters = inspect.signature(target).parameters
        entries, keywords = [], []
        for name, parameter in parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                entries.append((f"**{name}", own.get(f"**{name}", "The keyword arguments below.")))
                others = (one for one in FIT_OPTIONS if one not in {*without, *parameters})
                keywords = [(one, own.get(one, FIT_OPTIONS[one])) for one in others]
            elif name not in ("self", "cls") and not name.startswith("_"):
                entries.append((name, own.get(name) or shared[name]))
        listed = "\n".join(
            filter(None, [_listed(heading, entries), _listed("Keyword Args", keywords)])
        )
        start, end = section.span() if section else [_LATER.search(text).start()] * 2  # type: ignore[union-attr]
        parts = (text[:start].rstrip(), listed.rstrip(), text[end:].strip())
        target.__doc__ = "\n\n".join(filter(None, parts))
        return target

    return decorate


def _listed(heading: str, entries: list[tuple[str, str]]) -> str:
    """Filling is slow beside the rest of an import, so each distinct entry is filled once."""
    return f"{heading}:\n" + "".join(_filled(*entry) for entry in entries) if entries else ""


@functools.cache
def _filled(name: str, description: str) -> str:
    text = f"{name}: {' '.join(description.split())}"
    return textwrap.fill(text, 92, initial_indent=" " * 4, subsequent_indent=" " * 8) + "\n"
