"""How often the default search reaches the best known optima, and in what time.

For the part `hard`, `--tables` is a folder with the CSV files that `hard_problems.py` names.
"""

import argparse
import functools
from pathlib import Path

import hard_optima
import jax
import numpy as np
import pandas as pd
from common import OLIVE, ROOT, alike, standardized, timed
from hard_problems import Simulated

import cpmbc_jax as cp


def olive() -> None:
    X = standardized("olive")
    for k, known in OLIVE.items():
        call = functools.partial(cp.fit, X, k, cp.EigenRatio(128))
        call(n_starts=8)
        times, fits = zip(*(timed(functools.partial(call, seed=seed)) for seed in range(10)))
        values = np.array([fit.log_likelihood for fit in fits])
        reached = np.sum(values > known - 2e-3)
        highest = np.sum(values > values.max() - 2e-3)
        print(
            f"olive k = {k}: {reached} of 10 seeds reach {known}; {highest} "
            f"reach the best seen, {values.max():.3f}; {np.median(times):.1f} s a fit, and so "
            f"{sum(times) / max(reached, 1):.1f} s to reach the known optimum",
            flush=True,
        )
    for dtype in ("float32", "float64"):
        for k in (5, 6, 7):
            fit = cp.fit(X + 1e6, k, cp.EigenRatio(128), dtype=dtype)
            print(f"olive + 1e6, {dtype}, k = {k}: {fit.log_likelihood:.4f}")


def multistart() -> None:
    X = standardized("olive")
    with jax.enable_x64(True):
        for k in (5, 6, 7):

            def call(seed: int, k: int = k) -> float:
                _, info = cp.multistart(jax.random.key(seed), X, k, cp.EigenRatio(128), 1000)
                return float(info.log_likelihood)

            times, values = zip(*(timed(functools.partial(call, seed)) for seed in range(10)))
            reached = np.sum(np.array(values) > OLIVE[k] - 2e-3)
            print(
                f"multistart, olive k = {k}: {reached} of 10 keys reach {OLIVE[k]}; "
                f"{np.median(times):.1f} s a call, the first {times[0]:.0f} s",
                flush=True,
            )


def separated() -> None:
    """Many well-separated groups, against a start from the true ones."""
    for (X, labels), model in (
        (Simulated(2000, 5, 20, 8, "V").draw(), cp.EigenRatio(32)),
        (alike(100_000, 20, 20), cp.Parsimonious.named("EEE", 1e4)),
        (Simulated(3000, 2, 100, 8, "I").draw(), cp.Parsimonious(16, 16, 16, "I")),
        (Simulated(3000, 3, 100, 8, "V").draw(), cp.EigenRatio(32)),
    ):
        call = functools.partial(cp.fit, X, labels.max() + 1, model)
        truth = call(init=labels).log_likelihood
        times, fits = zip(*(timed(functools.partial(call, seed=seed)) for seed in range(10)))
        gaps = truth - np.array([fit.log_likelihood for fit in fits])
        print(
            f"{len(X):,} × {X.shape[1]}, k = {fits[0].k}, rotation {model.rotation}: "
            f"{np.sum(gaps < 0.1)} of 10 seeds reach the true groups' log-likelihood; "
            f"the largest gap is {gaps.max():.1f}; {np.median(times):.1f} s a fit",
            flush=True,
        )


def mclust_grid() -> None:
    """The 14 models with c = 1e10, against mclust's log-likelihood in every cell."""
    reference = pd.read_csv(ROOT / "tests" / "reference" / "mclust_grid.csv")
    for name, cells in reference.groupby("data"):
        X = standardized(name) if cells.standardized.all() else cp.dataset(name)[0]
        gains = []
        for k, rows in cells.groupby("k"):
            models = [cp.Parsimonious.named(model, 1e10) for model in rows.model]
            gains += list([fit.log_likelihood for fit in cp.sweep(X, k, models)] - rows.loglik)
        known = np.array(gains)[~np.isnan(gains)]
        print(
            f"{name}: {len(gains)} fits; at least mclust's value in {np.sum(known > -0.01)} of its "
            f"{len(known)} cells, and over 1 higher in {np.sum(known > 1)}",
            flush=True,
        )


def selections() -> None:
    table = cp.select(standardized("olive"), 12, family="eigenratio", c_max=128).table
    print(table[table.c == 128].head(4)[["k", "c", "log_likelihood", "bic"]].to_string())
    faithful, crabs = cp.dataset("faithful")[0], cp.dataset("crabs")[0]
    grid = pd.read_csv(ROOT / "tests" / "reference" / "mclust_grid.csv").query("data == 'crabs'")
    for name, X, theirs in (
        ("faithful", faithful, 2314.32),
        ("faithful in seconds", faithful * [60, 1], 4541.66),
        ("crabs", crabs, (grid.df * np.log(len(crabs)) - 2 * grid.loglik).min()),
    ):
        print(f"{name}: {cp.select(X).best}; mclust's best BIC is {theirs:.2f}", flush=True)


if __name__ == "__main__":
    functions = (olive, multistart, separated, mclust_grid, selections)
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*parts, "hard"])
    parser.add_argument("--tables", type=Path, help="without it, only the simulated problems run")
    parser.add_argument("--other", type=Path, help="another checkout, to run beside this one")
    parser.add_argument("--runs", nargs="+", choices=hard_optima.RUNS, default=["default"])
    parser.add_argument("--seeds", type=int, default=8)
    given = parser.parse_args()
    parts["hard"] = lambda: hard_optima.compare(given.tables, given.other, given.runs, given.seeds)
    for part in [parts[given.only]] if given.only else parts.values():
        part()
