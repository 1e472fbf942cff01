"""First and second derivatives of the whole pure level, against central differences.

Each case is compiled once, as a value with its gradient and a product with its Hessian. It is
differentiated by every float among its arguments.
"""

import dataclasses
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import group_mixture, group_statistics, with_gaps

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
GROUPS = np.arange(48) % 3
ROOTS = np.eye(3) * [[[1.5, 0.7, 0.3]], [[0.2, 0.9, 0.5]], [[1, 1.2, 0.25]]]
ROOTS += RNG.normal(size=(3, 3, 3)) / 5
X = 2.5 * np.eye(3)[GROUPS] + np.einsum("nab,nb->na", ROOTS[GROUPS], RNG.normal(size=(48, 3)))
START, STATISTICS = group_mixture(X, GROUPS), group_statistics(X, GROUPS)
NOISY = START._replace(weights=0.9 * START.weights)
SKEWED = NOISY._replace(rotations=START.rotations + RNG.normal(size=(3, 3, 3)) / 10)
VARIANCES = np.diagonal(STATISTICS.scatters, 0, 1, 2)
WEIGHTS, KEY = RNG.uniform(0.5, 2, 48), jax.random.key(0)
SCATTERED = np.where(np.arange(48)[:, None] < 5, RNG.uniform(-7, 9, (48, 3)), X)
LABELS = np.where(np.arange(48) % 4 == 1, GROUPS, -1)
SHARES = RNG.uniform(size=(48, 3))
OTHERS = group_statistics(X, np.arange(48) // 16)
TIED = {
    "weights": START.weights,
    "means": START.means,
    "covariances": np.stack([np.eye(3), np.diag([2.0, 2, 1]), STATISTICS.scatters[0]]),
}
FIXED = {
    "means": np.where([[1], [0], [0]], START.means + 0.1, np.nan),
    "weights": np.array([np.nan, 0.25, np.nan]),
}


@dataclasses.dataclass(frozen=True)
class Ridge(cp.CovarianceModel):
    """It maximizes nothing, so that the envelope theorem does not hold for it."""

    amount: float

    def eigenvalues(self, variances, counts):
        return variances + self.amount**2


@dataclasses.dataclass(frozen=True)
class RidgeOnClasses(cp.GroupedProportional):
    amount: float = 0.3

    def eigenvalues(self, variances, counts):
        return super().eigenvalues(variances + self.amount**2, counts)


RATIO, DIAGONAL = cp.EigenRatio(4.0), cp.Parsimonious(1.3, 4, 1.5, "I")
MODELS = {
    "ratio": RATIO,
    "I": DIAGONAL,
    "E": cp.Parsimonious(1.5, 4, 1.5, "E"),
    "V": cp.Parsimonious(1.5, 8, 1.05, "V"),
    "cpc": cp.GroupedCPC(2, 1.1, 4),
    "proportional": cp.GroupedProportional(2, 1.1, 4),
    "own": Ridge(0.3),
}
ROW_OPTIONS = {
    "X": with_gaps(SCATTERED, 0.08),
    "sample_weight": WEIGHTS,
    "trim": 0.03,
    "labels": LABELS,
    "missing": "marginalize",
    "noise": 3000.0,
}
HARD_OPTIONS = {"X": SCATTERED, "likelihood": "classification", "noise": True}
LIMITS = {"max_iter": 5000, "tol": 1e-13}


class Case(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: dict[str, Any]
    read: Callable[[Any], Any] = lambda result: result
    quick: bool = False
    h: float = 1e-5  # the step of the differences


def log_likelihood(result):
    return result[1].log_likelihood


def in_order(result):
    """Many starts reach one optimum, and rounding decides whose order of components is returned."""
    mixture, info = jax.tree.map(lambda a: a[0], result)
    return jax.tree.map(lambda a: a[mixture.means[:, 0].argsort()], mixture), info


def over_statistics(function, **options):
    """For a loop over a step of the user's, which is differentiated by what that closes over."""

    def loop(X, model, weights):
        def step(statistics):
            return cp.e_step(X, cp.m_step(statistics, model), weights)

        return function(step, **options)

    loop.__name__, loop.covers = function.__name__, (function, {"step", *options})
    return loop


def cases():
    def case(function, name, read=lambda result: result, quick=False, **arguments):
        return Case(f"{function.__name__} {name}".strip(), function, arguments, read, quick)

    solved = {"start": START, **LIMITS}
    searched = {"key": KEY, "k": 3, "n_starts": 8, "model": RATIO, **LIMITS}
    drawn = {"key": KEY, "X": X, "k": 3, "n_starts": 4}
    diagonal = {"model": cp.EigenRatio(4.0, "I"), "diagonal": True}
    shared = {"X": X, "responsibilities": SHARES}
    stepped = {"mixture": NOISY, "model": RATIO}
    closure = {"X": X, "model": RATIO, "weights": WEIGHTS}
    looped, batch = {"accelerate": True, **LIMITS}, jax.tree.map(lambda a: a[None], STATISTICS)
    grid = {"key": KEY, "k": 3, "n_starts": 8, **LIMITS}
    given = {"variances": VARIANCES, "counts": STATISTICS.counts}
    yield from [
        case(cp.optimal_truncation, "", quick=True, values=VARIANCES, c=4.0, weights=WEIGHTS[:3]),
        case(cp.random_starts, "", key=KEY, X=X, k=3, n_starts=4),
        case(cp.random_starts, "options", **drawn, sample_weight=WEIGHTS, active=2, diagonal=True),
        case(cp.sample, "", quick=True, key=KEY, mixture=SKEWED, n=5),
        case(cp.sample, "t", quick=True, key=KEY, mixture=SKEWED, n=5, df=4.0),
        case(cp.log_density, "t", quick=True, mixture=SKEWED, X=X, df=4.0),
        case(cp.log_joint, "t", mixture=SKEWED, X=ROW_OPTIONS["X"], missing="marginalize", df=4.0),
        case(cp.e_step, "t", mixture=SKEWED, fixed=FIXED, df=4.0, **ROW_OPTIONS),
        case(cp.ecm_step, "t", X=X, df=4.0, **stepped),
        case(cp.solve, "t", X=X, model=RATIO, fixed=FIXED, df=4.0, **solved),
        case(cp.multistart, "t", log_likelihood, X=X, df=4.0, active=2, **searched | diagonal),
        case(cp.log_joint, "", quick=True, mixture=SKEWED, X=X, noise=True),
        case(cp.log_joint, "gaps", mixture=SKEWED, X=ROW_OPTIONS["X"], missing="marginalize"),
        case(cp.Mixture.from_covariances, "", quick=True, **TIED),
        case(cp.Statistics.from_responsibilities, "", quick=True, **shared),
        case(cp.Statistics.from_responsibilities, "diagonal", diagonal=True, **shared),
        case(cp.log_joint, "diagonal", mixture=START._replace(rotations=None), X=X),
        case(
            cp.m_step,
            "diagonal",
            statistics=STATISTICS._replace(scatters=VARIANCES),
            model=DIAGONAL,
        ),
        # The convex solver leaves 3e-11 of rounding in the gradient, which a short step magnifies.
        case(
            cp.solve,
            "diagonal",
            X=X,
            model=DIAGONAL,
            start=START._replace(rotations=None),
            **LIMITS,
        )._replace(h=1e-4),
        case(cp.Statistics.merge, "", quick=True, self=STATISTICS, other=OTHERS, decay=0.7),
        case(cp.solve, "accelerated", X=X, model=RATIO, accelerate=True, **solved),
        case(over_statistics(cp.fixed_point, start=STATISTICS, **looped), "", **closure),
        case(over_statistics(cp.best_fixed_point, starts=batch, **looped), "", **closure),
        case(
            cp.solve_grid, "rotations", log_likelihood, X=X, models=[DIAGONAL, MODELS["V"]], **grid
        ),
        case(
            cp.solve_grid,
            "options",
            log_likelihood,
            models=[cp.EigenRatio(4.0, "I"), cp.EigenRatio(2.0, "I")],
            diagonal=True,
            likelihood="mixture",
            fixed={"weights": "equal"},
            active=3,
            df=4.0,
            **grid,
            **ROW_OPTIONS,
        ),
        case(cp.Mixture.covariances.fget, "", quick=True, self=SKEWED),
        case(cp.log_density, "", quick=True, mixture=SKEWED, X=X, noise=True),
        case(cp.log_density, "gaps", mixture=SKEWED, X=ROW_OPTIONS["X"], missing="marginalize"),
        case(cp.e_step, "options", mixture=SKEWED, **ROW_OPTIONS),
        case(cp.e_step, "hard", quick=True, mixture=SKEWED, **HARD_OPTIONS),
        case(
            cp.constrain,
            "",
            quick=True,
            covariances=STATISTICS.scatters,
            counts=STATISTICS.counts,
            model=RATIO,
        ),
        case(cp.m_step, "fixed", statistics=STATISTICS, model=RATIO, fixed=FIXED, total=55.0),
        case(
            cp.m_step, "once", statistics=STATISTICS, model=RATIO, previous=START, conditional=True
        ),
        case(cp.ecm_step, "options", fixed=FIXED, **stepped, **ROW_OPTIONS),
        case(cp.ecm_step, "hard", conditional=True, **stepped, **HARD_OPTIONS),
        case(cp.solve, "parameters", X=X, model=RATIO, sample_weight=WEIGHTS, **solved),
        case(cp.solve, "options", model=RATIO, fixed=FIXED, **solved, **ROW_OPTIONS),
        case(cp.solve, "hard", log_likelihood, model=RATIO, **solved, **HARD_OPTIONS),
        case(cp.multistart, "options", log_likelihood, fixed=FIXED, **searched, **ROW_OPTIONS),
        case(cp.multistart, "hard", in_order, init=START, n_best=1, **searched, **HARD_OPTIONS),
        case(cp.m_step, "subclass", statistics=STATISTICS, model=RidgeOnClasses(2, 1.1, 4)),
    ]
    for name, model in MODELS.items():
        yield case(cp.m_step, name, statistics=STATISTICS, model=model, previous=START)
        quick, rows = name == "ratio", {"X": X, "sample_weight": WEIGHTS}
        yield case(cp.solve, name, log_likelihood, quick, model=model, **rows, **solved)
    for name in ("E", "V", "proportional"):
        model = MODELS[name]
        start = START if name == "V" else START._replace(rotations=START.rotations[[0, 0, 0]])
        yield case(cp.ecm_step, name, X=X, mixture=start, model=model, conditional=True)
    for name in ("ratio", "V", "cpc", "proportional"):
        family = type(MODELS[name])
        yield case(family.eigenvalues, name, quick=name == "ratio", self=MODELS[name], **given)
        yield case(family.n_parameters, name, quick=True, self=MODELS[name], k=3, p=3)


CASES = list(cases())
HOST_LEVEL = {
    *(
        "bootstrap_test",
        "classify_covariances",
        "cluster",
        "dataset",
        "discriminant",
        "fit",
        "fit_many",
    ),
    *("load", "overlap", "select", "simulate", "sweep", "trim_curves", "tune"),
}


def test_no_function_option_or_family_is_left_out():
    public = {name: getattr(cp, name) for name in cp.__all__}
    functions = [f for name, f in public.items() if name not in HOST_LEVEL and callable(f)]
    functions = [f for f in functions if not inspect.isclass(f)]
    for kind in (cp.Mixture, cp.Statistics):
        members = (getattr(kind, name) for name in vars(kind) if not name.startswith("_"))
        functions += filter(inspect.isroutine, (getattr(m, "fget", m) for m in members))
    covered = [getattr(case.function, "covers", (case.function, case.arguments)) for case in CASES]
    for function in functions:
        used = {name for own, names in covered if own == function for name in names}
        assert used == set(inspect.signature(function).parameters), function.__name__
    families = {f for f in public.values() if inspect.isclass(f) and hasattr(f, "eigenvalues")}
    for function in (cp.m_step, cp.solve):
        models = (case.arguments["model"] for case in CASES if case.function is function)
        assert families - {cp.CovarianceModel} <= set(map(type, models))


def summary(result):
    """One number that depends on all of a result, except on the signs and the order of axes."""
    parts = jax.tree.map(
        lambda part: (*part[:3], part.covariances) if isinstance(part, cp.Mixture) else part,
        result,
        is_leaf=lambda part: isinstance(part, cp.Mixture),
    )
    floats = [a for a in map(jnp.asarray, jax.tree.leaves(parts)) if a.dtype.kind == "f"]
    rng = np.random.default_rng(1)
    return sum((rng.normal(size=a.shape) * jnp.arcsinh(a)).sum() for a in floats)


def is_variable(name, value):
    leaves = jax.tree.leaves(value)
    floats = (isinstance(a, float | np.ndarray) and np.asarray(a).dtype.kind == "f" for a in leaves)
    return name != "tol" and all(floats)


def dot(a, b):
    return sum(np.sum(x * y) for x, y in zip(*map(jax.tree.leaves, (a, b)), strict=True))


def direction(name, value, rng):
    def one(a):
        step = rng.normal(size=np.shape(a)) * np.nanmean(np.abs(a)) / 4
        return np.where(np.isnan(a), 0, step)

    step = jax.tree.map(one, value)
    if name == "mixture" and value.rotations is not None and np.ptp(value.rotations, 0).max() == 0:
        step = step._replace(rotations=step.rotations[[0, 0, 0]] / 100)  # shared axes stay shared
    return step


def products_in_tf32(traced):
    """The matrix products that a GPU would compute with a default precision."""
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    return [line for line in lines if "dot_general" in line and "[HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, id=c.name, marks=() if c.quick else pytest.mark.slow) for c in CASES],
)
def test_against_differences(case):
    point = {name: value for name, value in case.arguments.items() if is_variable(name, value)}

    def value(point):
        return summary(case.read(case.function(**case.arguments | point)))

    both = jax.jit(lambda point, step: jax.jvp(jax.value_and_grad(value), (point,), (step,)))
    point, rng = jax.tree.map(np.asarray, point), np.random.default_rng(2)

    def differences(step, h):
        ends = (both(jax.tree.map(lambda a, d, t=t: a + t * d, point, step), step) for t in (h, -h))
        return jax.tree.map(lambda a, b: (a - b) / (2 * h), *(end[0] for end in ends))

    for name in point:
        step = jax.tree.map(np.zeros_like, point) | {name: direction(name, point[name], rng)}
        (_, gradient), (forward, curvature) = both(point, step)
        slope, bend = differences(step, case.h)
        assert dot(gradient, step) == pytest.approx(float(slope), rel=1e-4, abs=1e-7), name
        assert forward == pytest.approx(float(slope), rel=1e-4, abs=1e-7), name
        for other in point:
            error = jax.tree.map(operator.sub, curvature[other], bend[other])
            size = dot(bend[other], bend[other]) ** 0.5
            assert dot(error, error) ** 0.5 < 1e-3 * size + 1e-6, (name, other)
    assert products_in_tf32(both.trace(point, step)) == []
