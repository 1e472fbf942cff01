"""Tuning the constraint constants by gradient, against the cross-validated log-likelihood."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._data.options import check_options
from .._docstrings import HOST, documented
from .._ecm.arguments import check_integer
from .._ecm.densities import log_density
from .._ecm.state import to_mixture
from .._models.base import CovarianceModel
from .._policy.fit_steps import fit_problem
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import Problem
from .._results.fit import Fit
from .._results.summaries import frame_of
from .._runtime.compilation import default_options, in_float64
from .._runtime.devices import chosen_devices, float64_scope, local
from .._search.own_starts import solve
from .._warnings import warn

if TYPE_CHECKING:
    import pandas as pd

# A constant of exactly 1 is a kink, where the derivative is no guide.
_LOWEST, _HIGHEST = 1e-4, 200.0
_MOST_PULLS = 2
_SETTLED = 1e-3


class Tuning(NamedTuple):
    fit: Fit  # on all rows, with the best constants of the trace
    trace: "pd.DataFrame"  # a row for each step: constants, cv_log_likelihood and n_solves so far


@functools.partial(jax.value_and_grad, has_aux=True)
def _loss(
    logs: dict[str, Any],
    model: Any,
    start: Any,
    X: Any,
    train: Any,
    test: Any,
    df: Any,
    likelihood: str,
    missing: str,
) -> tuple[Any, tuple[Any, Any]]:
    """Minus the mean held-out log-density, with each fold's eigenvalues and convergence."""
    model = dataclasses.replace(model, **jax.tree.map(jnp.exp, logs))

    def fold(train: Any, test: Any) -> tuple[Any, Any, Any]:
        mixture, info = solve(
            X, start, model, train, likelihood=likelihood, tol=1e-7, missing=missing, df=df
        )
        values = mixture.volumes[:, None] * mixture.shapes
        return (
            (test * log_density(mixture, X, missing=missing, df=df)).sum(),
            values,
            info.converged,
        )

    scores, values, converged = jax.vmap(fold)(train, test)
    return -scores.sum() / test.sum(), (values, converged)


@refusing_foreign_arguments
@documented(HOST, without=["trim", "time_limit", "noise", "resolution"])
def tune(
    X: Any,
    k: int,
    model: CovarianceModel | str | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    n_steps: int = 40,
    folds: Any = 5,
    fixed: tuple[str, ...] = (),
    **fit_options: Any,
) -> Tuning:
    """Choose a model's bounds by gradient ascent on the cross-validated log-likelihood.

    Args:
        model: The covariance model or its name. The ascent begins at its bounds.
        optimizer: Any optax optimizer, which moves the logarithms of the bounds. The default is
            Adam with a decaying rate.
        n_steps: The most steps of the optimizer.
        folds: The number of folds, or the fold of each row.
        fixed: The names of the bounds that are to stay as they are.
        df: The degrees of freedom of Student t components, as a number.
        transform: "log", or a power for each column.

    Returns:
        A named tuple of `fit`, on all rows with the best bounds, and `trace`, a data frame with a
        row for each step.

    Raises:
        ValueError: If the data or an option cannot be used, or if the folds never converge.
    """
    options = check_options(fit_options)
    options.refuse_estimates("tune")
    if options.trim:
        raise ValueError("tune cannot score held-out outliers; remove them first, and drop trim")
    if options.time_limit is not None:
        raise ValueError("tune takes no time_limit; lower n_steps to save time")
    if options.is_noisy or isinstance(fixed, Mapping):
        raise ValueError("tune takes no noise, and its fixed names constants; drop those options")
    check_integer("n_steps", n_steps, 1)
    problem = Problem.of(X, options, [model], may_trim=False)
    if problem.data.rounding is not None:
        raise ValueError("tune scores the values as they are; drop resolution")
    model = problem.checked_cells(k, [model])[0].model
    problem = dataclasses.replace(problem, automatic=False)  # the descent chooses the bounds
    if set(fixed) - model.constants.keys() or set(fixed) == model.constants.keys():
        raise ValueError(f"fixed may name some, not all, of {', '.join(model.constants)}")
    test = _held_out(folds, problem.data.weights, options.seed)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(1.0, n_steps, 0.02), b1=0.5, b2=0.8)
    with jax.default_device(local(chosen_devices(options.devices))[0]), float64_scope():
        descent = _Descent(problem, k, model, test, optax.with_extra_args_support(optimizer))
        descent.run(
            {name: value for name, value in model.constants.items() if name not in fixed}, n_steps
        )
    if not descent.trace:
        raise ValueError(
            "the folds did not converge at the given constants; start from tighter ones"
        )
    return Tuning(fit_problem(problem, k, [descent.best_model()])[0], frame_of(descent.trace))


def _held_out(folds: Any, weights: np.ndarray, seed: int) -> np.ndarray:
    """The weights of the rows that each fold tests on."""
    n = len(weights)
    if np.ndim(folds) == 0:
        if check_integer("folds", folds, 2) > n:
            raise ValueError(f"{folds} folds need at least that many rows, but X has {n}")
        folds = np.random.default_rng([seed, 2]).permutation(n) % folds
    folds = np.asarray(folds)
    if folds.shape != (n,) or len(np.unique(folds)) < 2:
        raise ValueError(f"folds must be a number, or {n} labels with at least 2 distinct values")
    return (np.unique(folds)[:, None] == folds) * weights


class _Descent:
    """The optimizer's loop on the host, where slack constants can be noticed and moved."""

    def __init__(
        self, problem: Problem, k: int, model: CovarianceModel, test: np.ndarray, optimizer: Any
    ) -> None:
        self.problem, self.k, self.model, self.optimizer = problem, k, model, optimizer
        data = problem.data
        self.rows = (data.units.convert(data.X), data.weights - test, test, data.likelihood.df)
        missing = "marginalize" if data.has_gaps else "error"
        self.static = {"likelihood": problem.options.likelihood, "missing": missing}
        self.trace: list[dict[str, Any]] = []
        self.n_solves = 0
        self._update = jax.jit(self._propose, compiler_options=default_options())

    def best_model(self) -> CovarianceModel:
        best = max(self.trace, key=lambda row: row["cv_log_likelihood"])
        return self._with({name: best[name] for name in self.model.constants})

    def run(self, constants: dict[str, float], n_steps: int) -> None:
        ratios = self.model.ratios(np.ones((2, 2))).keys()
        lowest = {name: _LOWEST if name in ratios else -_HIGHEST for name in constants}
        pulls = dict.fromkeys(constants, _MOST_PULLS)

        def clipped(logs: dict[str, Any]) -> dict[str, Any]:
            return {name: np.clip(np.float64(logs[name]), lowest[name], _HIGHEST) for name in logs}

        logs = clipped({name: np.log(value) for name, value in constants.items()})
        start, state, calm = self._start(self.model), self.optimizer.init(logs), 0
        for step in range(n_steps):
            if step == n_steps // 4 and self.trace:
                # The optimum for the first constants may lie in a poor basin for the present ones.
                start = self._start(self.best_model())
            (loss, (values, converged)), gradient = self._evaluate(start, logs)
            self.n_solves += len(values)
            if not (converged.all() and np.isfinite([loss, *gradient.values()]).all()):
                warn(f"a fold did not converge at step {step}, so tighter constants are tried")
                logs = clipped({name: min(value, 20) / 2 for name, value in logs.items()})
                continue
            self._record(step, logs, loss)
            updates, state = self._update(gradient, state, logs, loss, start)
            self.n_solves += len(values) * int(optax.tree.get(state, "num_linesearch_steps", 0))
            moved = clipped(optax.apply_updates(logs, updates))  # type: ignore[arg-type]
            attained = [self.model.ratios(fold) for fold in np.asarray(values)]
            for name in logs.keys() & attained[0].keys():
                reached = np.log([fold[name] for fold in attained])
                if pulls[name] and reached.max() < logs[name] - 1e-6:
                    # Slack in every fold, it has no gradient. Just inside, it binds in all.
                    moved[name] = max(0.9 * reached.min(), np.float64(_LOWEST))
                    pulls[name] -= 1
            still = max(abs(moved[name] - logs[name]) for name in logs) < _SETTLED
            logs, calm = moved, calm + 1 if still else 0
            if calm >= 3 and step > n_steps // 4:
                break

    def _with(self, constants: dict[str, float]) -> CovarianceModel:
        return dataclasses.replace(self.model, **constants)  # type: ignore[type-var]

    def _start(self, model: CovarianceModel) -> Any:
        fitted = fit_problem(self.problem, self.k, [model], quiet=True)[0]
        return to_mixture(fitted.working_density.components)

    def _evaluate(self, start: Any, logs: dict[str, Any]) -> Any:
        return in_float64(_loss, logs, self.model, start, *self.rows, **self.static)

    def _propose(self, gradient: Any, state: Any, logs: Any, loss: Any, start: Any) -> Any:
        """Optimizers that search along a line need the loss as a function too."""

        def value_fn(at: dict[str, Any]) -> Any:
            return _loss(at, self.model, start, *self.rows, **self.static)[0][0]

        extras = {"value": loss, "grad": gradient, "value_fn": value_fn}
        return self.optimizer.update(gradient, state, logs, **extras)

    def _record(self, step: int, logs: dict[str, Any], loss: Any) -> None:
        data = self.problem.data
        score = -float(loss) * data.weights.sum() + data.mean_shift(len(data))
        constants = self.model.constants | {name: float(np.exp(v)) for name, v in logs.items()}
        self.trace.append(
            constants | {"step": step, "cv_log_likelihood": score, "n_solves": self.n_solves}
        )
