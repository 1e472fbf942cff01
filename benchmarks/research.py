"""`solve_grid` beside `sweep`, and what it and `fixed_point` take to trace and compile."""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, standardized, timed

import cpmbc_jax as cp

BOUNDS = (1.0, 8.0, 128.0)
CELLS = list(itertools.product(range(3), repeat=4))


def models(bounds: Any) -> list[cp.Parsimonious]:
    return [cp.Parsimonious(*(bounds[i] for i in cell[:3]), "IEV"[cell[3]]) for cell in CELLS]


def optima(n_starts: int) -> None:
    nested = (np.array(CELLS) <= np.array(CELLS)[:, None]).all(2)
    tables = {"iris": cp.dataset("iris")[0].to_numpy(), "olive": standardized("olive")}
    for (name, X), k in itertools.product(tables.items(), (3, 4, 5)):
        fits = cp.sweep(X, k, models(BOUNDS), resolution=None)
        swept, found = np.array([fit.log_likelihood for fit in fits]), []
        for key in jax.random.split(jax.random.key(0), 3):

            def call(key: Any = key, X: np.ndarray = X, k: int = k) -> cp.SolveInfo:
                return cp.solve_grid(key, X, 5, models(BOUNDS), n_starts, active=k)[1]

            with jax.enable_x64(True):
                seconds, info = timed(call)
            values = np.asarray(info.log_likelihood)
            n_inverted = (nested & (values > values[:, None] + 1e-6)).sum()
            shares = np.mean(values > swept - 0.1), np.mean(values > swept + 0.1)
            found.append(
                "{:.0%} reach sweep, {:.0%} beat it, ".format(*shares) + f"{n_inverted} inverted"
            )
        print(f"{name}, k = {k}, {seconds:.1f} s: " + "; ".join(found), flush=True)


def compiling(function: Callable[..., Any], argument: Any) -> float:
    jax.clear_caches()
    start = time.process_time()
    jax.jit(lambda a: function(a)).lower(argument).compile()
    return time.process_time() - start


def waits(n_starts: int) -> None:
    # The example without its last paragraph, which fits.
    source, example = (ROOT / "examples" / "deconvolution.py").read_text(), {}
    exec(source.rpartition("\n\n\n")[0], example)
    step, start = example["step"], example["truth"]

    def bare(start: cp.Mixture) -> Any:
        def body(carry: tuple) -> tuple:
            return *step(carry[0]), carry[1]

        return jax.lax.while_loop(lambda c: c[1] > c[2] + 1e-3, body, (start, -1e30, -jnp.inf))

    X, key = cp.dataset("iris")[0].to_numpy(), jax.random.key(0)
    batch = cp.random_starts(key, example["X"], 2, 16)
    jobs = [
        ("a bare loop over the deconvolution step", bare, start),
        ("fixed_point", lambda start: cp.fixed_point(step, start), start),
        ("with accelerate", lambda start: cp.fixed_point(step, start, accelerate=True), start),
        ("best_fixed_point", lambda starts: cp.best_fixed_point(step, starts), batch),
    ]
    times = np.median([[compiling(*job[1:]) for job in jobs] for _ in range(3)], 0)
    for (name, *_), seconds in zip(jobs, times):
        print(f"{name}: {seconds:.1f} s, {seconds / times[0]:.2f} times", flush=True)
    one = jax.vmap(lambda c: cp.multistart(key, X, 3, cp.Parsimonious(c, 16, 2), n_starts))
    single = compiling(one, np.geomspace(2, 256, 8))
    whole = compiling(lambda b: cp.solve_grid(key, X, 3, models(b), n_starts), np.array(BOUNDS))
    print(
        f"vmap(multistart): {single:.0f} s; solve_grid: {whole:.0f} s, {whole / single:.2f} times"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (optima, waits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--starts", type=int, default=32)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.starts)
