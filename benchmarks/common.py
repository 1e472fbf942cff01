"""Workloads and measuring tools that the benchmarks share."""

import json
import os
import resource
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cpmbc_jax as cp

ROOT = Path(__file__).parent.parent
warnings.simplefilter("ignore")
# Standardized olive under EigenRatio(128), from long searches by other code.
OLIVE = {5: -2191.786, 6: -1990.316, 7: -1885.159, 9: -1660.226}


def standardized(name: str) -> np.ndarray:
    X = cp.dataset(name)[0].to_numpy()
    return (X - X.mean(0)) / X.std(0, ddof=1)


def five_gaussians(n: int) -> np.ndarray:
    """Five overlapping Gaussians in 8 columns, the same ones for every n."""
    rng = np.random.default_rng(0)
    means, roots = 1.2 * rng.normal(size=(5, 8)), np.eye(8) + rng.normal(size=(5, 8, 8)) / 5
    X = np.empty((n, 8))
    for start in range(0, n, 50_000):
        labels = rng.integers(5, size=min(50_000, n - start))
        noise = rng.normal(size=(len(labels), 8))
        X[start : start + 50_000] = means[labels] + np.einsum("nab,nb->na", roots[labels], noise)
    return X


def alike(n: int, p: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussians of unequal weight with one covariance: the rows and their groups."""
    rng = np.random.default_rng(0)
    root = np.eye(p) + rng.normal(size=(p, p)) / 10
    labels = rng.choice(k, n, p=rng.dirichlet([4] * k))
    return 1.2 * rng.normal(size=(k, p))[labels] + rng.normal(size=(n, p)) @ root, labels


def workload(name: str) -> tuple[np.ndarray, int, int]:
    """The data, k and the number of starts."""
    if name == "small":
        design = runpy.run_path(str(ROOT / "examples" / "designs.py"))["three_groups"]
        return design(180, 4, 0)[0], 3, 1000
    return (standardized("olive"), 7, 1000) if name == "olive" else (five_gaussians(100_000), 5, 64)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak on Linux
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(script: str, *arguments: Any, checkout: Path = ROOT) -> dict[str, Any]:
    """The JSON that `script --child ...` prints, with no compilation cache to help it."""
    command = [sys.executable, script, "--child", *map(str, arguments)]
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "PYTHONPATH": str(checkout),
    }
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


class Peer(NamedTuple):
    seconds: float
    bic: float
    model: str
    k: int
    labels: list[str]


_R_CODE = """suppressMessages(library(mclust)); set.seed(1); X <- as.matrix(read.table("X.txt"))
seconds <- system.time(table <- mclustBIC(X, G = 1:9, verbose = FALSE))[["elapsed"]]
best <- Mclust(X, x = table, verbose = FALSE)
cat(seconds, format(-best$bic, nsmall = 2), best$modelName, best$G, best$classification)"""


def mclust(X: np.ndarray) -> Peer | None:
    """Its default choice; None without R or that package (Debian: r-cran-mclust)."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/X.txt", X)
        command = ["Rscript", "-e", _R_CODE]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    if done.returncode:
        return None
    seconds, bic, model, k, *labels = done.stdout.split()
    return Peer(float(seconds), float(bic), model, int(k), labels)
