"""The pure level under `vmap`, beside `fit`, on standardized olive with k = 7 in float64.

Each figure is CPU time, over all cores, for one iteration of one start.
"""

import argparse
import dataclasses
import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, in_fresh_process, standardized, timed

import cpmbc_jax as cp

ITERATIONS = 20
MODELS = {
    "EigenRatio": (cp.EigenRatio(128), "c", [16.0, 32, 64, 128]),
    "V": (cp.Parsimonious(8, 16, 2, "V"), "c_det", [2.0, 4, 8, 16]),
    "E": (cp.Parsimonious(8, 16, 2, "E"), "c_det", [2.0, 4, 8, 16]),
}


def cpu_seconds(function: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - start


def per_iteration(name: str) -> None:
    X, (model, constant, values) = standardized("olive"), MODELS[name]
    starts = cp.random_starts(jax.random.key(0), X, 7, 256)
    options = {"search": "exhaustive", "max_iter": ITERATIONS, "tol": 0, "dtype": "float64"}
    print(model)

    def fit() -> float:
        return cp.fit(X, 7, model, n_starts=1024, **options).bic

    fit()

    def show(label: str, one: Callable[..., tuple], repeats: int = 3, jit: bool = True) -> None:
        """`one` gives its whole result, so that none is optimized away, and its iterations."""

        def cell(X: Any, start: Any, value: Any) -> Any:
            return one(X, start, dataclasses.replace(model, **{constant: value}))

        grid = jax.vmap(jax.vmap(cell, (None, 0, None)), (None, None, 0))
        arguments, results = (X, starts, jnp.array(values)), []
        if jit:
            first, compiled = timed(lambda: jax.jit(grid).lower(*arguments).compile())
        else:
            first, compiled = timed(lambda: grid(*arguments))[0], grid

        def call() -> Any:
            results[:] = compiled(*arguments)
            return results

        # The two take turns, since the speed of a shared machine drifts.
        turns = [(cpu_seconds(fit), cpu_seconds(call)) for _ in range(repeats)]
        cores = turns[-1][1] / timed(lambda: jax.block_until_ready(call()))[0]
        unit, cost = np.median(turns, 0) / [1024 * (ITERATIONS + 1), int(results[1].sum())]
        print(
            f"  {label:<36} {1e6 * cost:5.0f} µs, {cost / unit:.2f} times fit's "
            f"{1e6 * unit:.0f} µs, on {cores:.1f} cores; compiled in {first:.0f} s",
            flush=True,
        )

    def solved(X: Any, start: Any, model: Any, **options: Any) -> tuple[Any, Any]:
        mixture, info = cp.solve(X, start, model, **options)
        return (mixture, info), info.n_iter + 1

    def stepped(X: Any, start: Any, model: Any, conditional: bool, length: int) -> tuple[Any, Any]:
        def step(mixture: Any, _: None) -> Any:
            return cp.ecm_step(X, mixture, model, conditional=conditional)

        return jax.lax.scan(step, start, length=length), length

    show("solve, 20 iterations", functools.partial(solved, max_iter=ITERATIONS, tol=0))
    show("solve, to convergence", solved, 1)
    show(
        "the first, without a jit", functools.partial(solved, max_iter=ITERATIONS, tol=0), jit=False
    )
    show("the second, without a jit", solved, 1, jit=False)
    show(
        "ecm_step, conditional, 20 in a scan",
        functools.partial(stepped, conditional=True, length=20),
    )
    length = 1 if name == "E" else ITERATIONS
    whole = functools.partial(stepped, conditional=False, length=length)
    show(f"ecm_step, {length} in a scan", whole, 1)


def compiling(name: str) -> dict[str, float]:
    """The seconds to trace and compile, with k = 5 and `EigenRatio(128)`."""
    X, key, model = standardized("olive"), jax.random.key(0), cp.EigenRatio(128)
    starts = cp.random_starts(key, X, 5, 256)
    first = jax.tree.map(lambda a: a[0], starts)
    function, start = {
        "vmap(solve)": (jax.vmap(cp.solve, (None, 0, None)), starts),
        "multistart": (lambda X, key, model: cp.multistart(key, X, 5, model, 64), key),
        "gradient": (jax.grad(lambda *all: cp.solve(*all)[1].log_likelihood, (0, 2)), first),
    }[name]
    # Without the lambda, an earlier release would lower the function inside the `vmap`.
    jitted = jax.jit(lambda *arguments: function(*arguments))
    return {"seconds": timed(lambda: jitted.lower(X, start, model).compile())[0]}


def beside(other: Path) -> None:
    for name in ("vmap(solve)", "multistart", "gradient"):
        turns = [in_fresh_process(__file__, name, checkout=one) for one in (ROOT, other) * 2]
        ours, theirs = np.reshape([one["seconds"] for one in turns], (2, 2)).min(0)
        print(f"{name} compiles in {ours:.1f} s, {ours / theirs:.2f} of the other's", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--other", type=Path, help="another checkout, to compare compiling with")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.child:
        print(json.dumps(compiling(arguments.child)))
    else:
        for name in arguments.models:
            per_iteration(name)
        if arguments.other:
            beside(arguments.other)
