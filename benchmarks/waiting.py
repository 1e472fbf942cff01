"""What a default call waits for, beside a peer's time in the same run. The output is Markdown.

Of the tables for `select`, olive and crabs are bundled. Others are CSV files whose last column is
left out.
"""

import argparse
import compileall
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import ROOT, alike, five_gaussians, mclust, timed
from sklearn.datasets import load_digits
from sklearn.mixture import GaussianMixture

import cpmbc_jax as cp

SELECT = "import numpy as np, cpmbc_jax as cp; cp.select(np.loadtxt({path!r}))"
FIT = "import cpmbc_jax as cp; cp.fit(cp.dataset('iris')[0], 3)"
PURE = """import jax, numpy as np, cpmbc_jax as cp
X, key = cp.dataset("iris")[0].to_numpy(np.float32), jax.random.key(0)
bounds = np.geomspace(2, 256, {n_bounds}, dtype=np.float32)
def model(c, rotation="V"): return cp.Parsimonious(c, 16, 2, rotation)
def multistart(c): return cp.multistart(key, X, 3, model(c), 32)[1].{read}
def solve(c): return jax.vmap(cp.solve, (None, 0, None))(X, starts, model(c))[1].{read}
def grid(bounds): return cp.solve_grid(key, X, 3, [model(c, r) for c in bounds for r in "IEV"], 32)
{call}.block_until_ready()"""
PURE_CALLS = {
    "`jit(vmap(multistart))`": "jax.jit(jax.vmap(multistart))(bounds)",
    "`vmap(multistart)`": "jax.vmap(multistart)(bounds)",
    "`vmap(solve)`": "starts = cp.random_starts(key, X, 3, 32); jax.vmap(solve)(bounds)",
    "`solve_grid`": "grid(bounds)[1].log_likelihood",
}
MCLUST = "suppressMessages(library(mclust)); best <- Mclust(read.table({path!r}), verbose = FALSE)"


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def in_new_process(command: list[str], cache: str) -> float:
    if not shutil.which(command[0]):
        return np.nan
    environment = {n: v for n, v in os.environ.items() if "CACHE" not in n}
    run = functools.partial(subprocess.run, env=environment | {"CPMBC_CACHE_DIR": cache})
    return timed(lambda: run(command, check=True))[0]


def processes(files: list[Path]) -> None:
    """Whole processes that read a table and choose a model."""
    compileall.compile_dir(Path(cp.__file__).parent, quiet=1)  # as installing it does
    with tempfile.TemporaryDirectory() as folder:
        row("table", "empty cache", "filled cache", "mclust", "ratios")
        row(*["---"] * 5)
        ratios = []
        for name, table in tables(files).items():
            np.savetxt(path := f"{folder}/{name}.txt", table.to_numpy(float))
            ours = [sys.executable, "-W", "ignore", "-c", SELECT.format(path=path)]
            theirs = ["Rscript", "-e", MCLUST.format(path=path)]
            cache = f"{folder}/{name}"
            first, *others = (in_new_process(one, cache) for one in [ours, *[theirs, ours] * 2])
            peer, later = np.reshape(others, (2, 2)).mean(0)
            ratios.append([first / peer, later / peer])
            times = (f"{seconds:.1f} s" for seconds in (first, later, peer))
            both = "{:.1f} and {:.1f}".format(*ratios[-1])
            row(f"{name}, {len(table)} × {table.shape[1]}", *times, both)
        one = [sys.executable, "-c", FIT]
        first, later = (in_new_process(one, f"{folder}/fit") for _turn in range(2))
        row("`fit(X, 3)` on iris", f"{first:.1f} s", f"{later:.1f} s", "", "")
    print("\nThe geometric means are {:.2f} and {:.2f}.".format(*np.exp(np.log(ratios).mean(0))))


def cpu_seconds(code: str, checkout: Path, cache: str) -> float:
    """Of a whole process, or NaN if that checkout cannot run the code."""
    environment = {n: v for n, v in os.environ.items() if "CACHE" not in n}
    environment |= {"CPMBC_CACHE_DIR": cache, "PYTHONPATH": str(checkout.resolve())}
    before = sum(os.times()[2:4])
    command = [sys.executable, "-W", "ignore", "-c", code]
    done = subprocess.run(command, env=environment, cwd=cache, stderr=subprocess.DEVNULL)
    return np.nan if done.returncode else sum(os.times()[2:4]) - before


def researcher(_: list[Path], other: Path | None = None) -> None:
    """A process with an empty cache, and a next one with an edited function and more bounds."""
    row("CPU seconds", "first", "next", "the other's first", "its next", "over its first")
    row(*["---"] * 6)
    checkouts = [ROOT, other] if other else [ROOT]
    for checkout in checkouts:
        compileall.compile_dir(checkout / "cpmbc_jax", quiet=1)
    edits = (
        {"n_bounds": 8, "read": "log_likelihood"},
        {"n_bounds": 10, "read": "log_likelihood / 2"},
    )
    jobs = {
        name: [PURE.format(call=call, **edit) for edit in edits]
        for name, call in PURE_CALLS.items()
    }
    for name in ("iris", "crabs", "olive"):
        code = f"import cpmbc_jax as cp; cp.select(cp.dataset({name!r})[0])"
        jobs[f"`select` on {name}"] = [code] * 2
    for name, codes in jobs.items():
        times = np.full((2, 2), np.nan)
        for own, checkout in zip(times, checkouts):
            with tempfile.TemporaryDirectory() as cache:
                own[:] = [cpu_seconds(code, checkout, cache) for code in codes]
        row(
            name,
            *(f"{t:.1f}" for t in times.ravel()),
            "{:.2f} and {:.2f}".format(*times[0] / times[1, 0]),
        )


def tables(files: list[Path]) -> dict[str, pd.DataFrame]:
    bundled = {name: cp.dataset(name)[0] for name in ("olive", "crabs")}
    return bundled | {file.stem: pd.read_csv(file).iloc[:, :-1] for file in files}


def unlike(n: int, p: int, k: int) -> np.ndarray:
    """Overlapping Gaussians with unlike covariances."""
    rng = np.random.default_rng(0)
    roots = (np.eye(p) + rng.normal(size=(k, p, p)) / 2 / p**0.5) * rng.uniform(0.7, 1.4, (k, 1, 1))
    means, labels = 0.5 * rng.normal(size=(k, p)), rng.integers(k, size=n)
    return means[labels] + np.einsum("nab,nb->na", roots[labels], rng.normal(size=(n, p)))


def fits(_: list[Path]) -> None:
    row("warm `fit`", "time", "scikit-learn", "ratio", "log-likelihood less its", "first call")
    row(*["---"] * 6)
    for name, X, k, model, options in [
        ("digits", load_digits().data, 10, None, {"n_init": 20}),
        ("unlike covariances", unlike(6000, 36, 6), 6, None, {"n_init": 20}),
        ("EEE", alike(100_000, 20, 20)[0], 20, "EEE", {"covariance_type": "tied"}),
    ]:
        call, peer = functools.partial(cp.fit, X, k, model), GaussianMixture(k, **options)
        first, (warm, fit) = timed(call)[0], timed(call)
        theirs, _fitted = timed(functools.partial(peer.set_params(random_state=0).fit, X))
        gain = fit.log_likelihood - peer.score_samples(X).sum()
        label = f"{name}, {len(X):,} × {X.shape[1]}, k = {k}"
        against = f"{theirs:.1f} s, `n_init={peer.n_init}`"
        row(
            label, f"{warm:.1f} s", against, f"{warm / theirs:.2f}", f"{gain:.1f}", f"{first:.0f} s"
        )


def selections(files: list[Path]) -> None:
    row("warm `select`", "time", "mclust", "ratio", "our BIC", "its BIC", "first call")
    row(*["---"] * 7)
    ratios = []
    for name, table in tables(files).items():
        call = functools.partial(cp.select, table)
        first, (warm, found), peer = timed(call)[0], timed(call), mclust(table.to_numpy(float))
        theirs, bic = peer[:2] if peer else (np.nan, np.nan)
        ratios.append(warm / theirs)
        times = (f"{warm:.1f} s", f"{theirs:.1f} s", f"{ratios[-1]:.1f}")
        label = f"{name}, {len(table)} × {table.shape[1]}"
        row(label, *times, f"{found.best.bic:.1f}", f"{bic:.1f}", f"{first:.0f} s")
    print(f"\nThe geometric mean of the ratios is {np.exp(np.log(ratios).mean()):.2f}.")


def million(_: list[Path]) -> None:
    X = five_gaussians(1_000_000)
    calls = (functools.partial(cp.fit, X, 5), lambda: cp.select(X).best)
    (one, _fit), (many, best) = ([timed(call) for _turn in range(2)][1] for call in calls)
    print(f"A million rows: fit {one:.1f} s, select {many:.1f} s ({many / one:.1f} times), {best}")


def main() -> None:
    parts = {part.__name__: part for part in (processes, researcher, fits, selections, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--other", type=Path, help="another checkout, for the part `researcher`")
    arguments = parser.parse_args()
    parts["researcher"] = functools.partial(researcher, other=arguments.other)
    for name in arguments.parts:
        parts[name](arguments.files)
        print()


if __name__ == "__main__":
    main()
