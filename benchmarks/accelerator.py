"""What the accelerator's plan asks of a device and of the host, on raw olive with the defaults.

Without a card the plan runs on the CPU, which gives the counts and no speed. With one, `fit`,
`select` and a `vmap` grid are also timed against this machine's CPU. The output is Markdown.
"""

import argparse
import collections
import contextlib
import functools
import gc
import importlib.util
import json
import os
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from common import OLIVE, ROOT, standardized, timed

import cpmbc_jax as cp
from cpmbc_jax._runtime.compilation import Call, is_compiled
from cpmbc_jax._runtime.device_runner import DeviceRunner

X = cp.dataset("olive")[0]
TASKS = {
    "fit": lambda **options: cp.fit(X, 7, **options),
    "select": lambda **options: cp.select(X, **options).best,
}


def forced() -> Any:
    return mock.patch.dict(os.environ, CPMBC_PLAN="accelerator")


@contextlib.contextmanager
def counting() -> Iterator[dict[str, float]]:
    counts: dict[str, float] = collections.defaultdict(float)
    run, get, step = Call.run, jax.device_get, DeviceRunner.screen

    def size(tree: Any, kind: Any) -> float:
        return sum(a.nbytes for a in jax.tree.leaves(tree) if isinstance(a, kind)) / 1e6

    def counted_run(call: Call) -> Any:
        def on_the_device() -> Any:
            new, result = not is_compiled(call.key), jax.block_until_ready(run(call))
            if new:
                gc.collect()  # what tracing left behind belongs to the compilation
                gc.freeze()
            return result

        seconds, result = timed(on_the_device)
        counts["calls"] += 1
        counts["on the device"] += seconds
        counts["up"] += size(call.arguments, np.ndarray | np.generic)
        return result

    def counted_get(tree: Any) -> Any:
        counts["down"] += size(tree, jax.Array)
        return get(tree)

    def counted_step(runner: DeviceRunner, *arguments: Any, sizes: Any) -> Any:
        population, after = step(runner, *arguments, sizes=sizes)
        schedule, before = arguments[3:5]
        tally = jax.tree.map(np.subtract, after._replace(best=0), before._replace(best=0))
        counts["offered"] += sizes.n_slots * int(tally.n_generations) * schedule.of_starts[0].n_iter
        counts["used"] += int(tally.n_iter)
        counts["results"] += int(tally.n_run)
        counts["redone"] += int(tally.n_failed if runner.dtype == "float32" else tally.n_run)
        return population, after

    with (
        mock.patch.object(Call, "run", counted_run),
        mock.patch.object(jax, "device_get", counted_get),
        mock.patch.object(DeviceRunner, "screen", counted_step),
    ):
        yield counts


def warm(function: Callable[[], Any]) -> tuple[float, float, Any]:
    """The times of the first call and the second, and the result."""
    return timed(function)[0], *timed(function)


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def count(name: str, card: bool) -> dict[str, str]:
    _, on_cpu, theirs = warm(functools.partial(TASKS[name], devices="cpu"))
    with forced():
        first = timed(TASKS[name])[0] if card else 0
        with counting() as counts:
            seconds, ours = timed(TASKS[name])
    host = seconds - counts["on the device"]
    found = {
        "device calls": f"{counts['calls']:.0f}",
        "MB to the device and back, the rows aside": f"{counts['up']:.1f}, {counts['down']:.1f}",
        "screening iterations wasted": f"{1 - counts['used'] / counts['offered']:.0%}",
        "serial host work, of the CPU plan's time": f"{host / on_cpu:.1%} of {on_cpu:.1f} s",
        "float32 results that failed or were redone": f"{counts['redone'] / counts['results']:.2%}",
        "BIC, and the CPU plan's": f"{ours.bic:.1f}, {theirs.bic:.1f}",
    }
    if card:
        found["warm time"] = f"{seconds:.2f} s, {on_cpu / seconds:.1f} times the CPU's speed"
        found["first call"] = f"{first:.0f} s"
    return found


def compile_for_cuda(python: str | None) -> None:
    own = ROOT / ".venv-cuda" / "bin" / "python"
    if python is None and importlib.util.find_spec("jax_cuda12_plugin"):
        python = sys.executable
    if python is None and not own.exists():
        print(
            "\nWaits and CUDA compile times need the plugin: run `.ci/cuda-env .venv-cuda` first."
        )
        return
    command = [python or own, Path(__file__).with_name("cuda.py"), "--child"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    screening, finishing = found["screening seconds"], found["finishing seconds"]
    print(
        f"\nCompiled for an A100, `fit` waits {found['waits']:.2f} times in a screening iteration. "
        f"Its finishing kernel compiles in {finishing:.0f} s, {finishing / screening:.1f} times "
        f"the screening kernel's {screening:.0f} s."
    )


def time_a_grid() -> None:
    @jax.jit
    def grid(X: Any, starts: Any, constants: Any) -> Any:
        def one(start: Any, c: Any) -> Any:
            return cp.solve(X, start, cp.EigenRatio(c), max_iter=20, tol=0)[1].log_likelihood

        return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(starts, constants).max(1)

    rows = jnp.asarray(standardized("olive"))
    problem = (rows, cp.random_starts(jax.random.key(0), rows, 7, 1000), 2.0 ** jnp.arange(8))
    times = []
    for device in (jax.devices()[0], jax.devices("cpu")[0]):
        placed = jax.device_put(problem, device)
        times.append(warm(lambda placed=placed: grid(*placed).block_until_ready())[1])
    print(
        f"\n`vmap(solve)` over 1,000 starts and 8 constants, 20 iterations in float32: "
        f"{times[0]:.2f} s, {times[1] / times[0]:.1f} times the CPU's speed."
    )


def optima() -> None:
    rows = standardized("olive")
    for k in (5, 6, 7):
        with forced():
            fits = [cp.fit(rows, k, cp.EigenRatio(128), seed=seed) for seed in range(10)]
        values = np.array([fit.log_likelihood for fit in fits])
        known, best = (np.sum(values > level - 2e-3) for level in (OLIVE[k], values.max()))
        print(
            f"\nStandardized olive, k = {k}: {known} of 10 seeds reach {OLIVE[k]}, and {best} the "
            f"best seen, {values.max():.3f}.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--cuda-python", help="an interpreter that has the CUDA plugin")
    parser.add_argument("--grid", action="store_true", help="time the grid even without a card")
    parser.add_argument("--optima", action="store_true", help="also fit olive from ten seeds")
    arguments, devices = parser.parse_args(), jax.devices()
    card = devices[0].platform != "cpu"
    machine = (
        f"{len(devices)} × {devices[0].device_kind}, {os.cpu_count()} {platform.machine()} cores"
    )
    print(f"{machine}, JAX {jax.__version__}, cpmbc_jax {cp.__version__}.")
    if not card:
        print("No accelerator was run.")
    if columns := [count(name, card) for name in arguments.tasks]:
        print()
        row("", *(f"`{name}`" for name in arguments.tasks))
        row(*["---"] * (1 + len(columns)))
        for what in columns[0]:
            row(what, *(column[what] for column in columns))
    if card or arguments.grid:
        time_a_grid()
    compile_for_cuda(arguments.cuda_python)
    if arguments.optima:
        optima()


if __name__ == "__main__":
    main()
