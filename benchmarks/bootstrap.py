"""The bootstrap test beside mclust's, its p-values under the null, and the intervals' coverage."""

import argparse
import functools
import shutil
import subprocess

import numpy as np
from common import timed
from scipy import stats

import cpmbc_jax as cp

_R_CODE = """suppressMessages(library(mclust)); set.seed(1)
cat(system.time(found <- mclustBootstrapLRT(faithful, "VVV", nboot = 999, maxG = 2,
    verbose = FALSE))[["elapsed"]], found$obs, found$p.value)"""


def speed() -> None:
    X, model = cp.dataset("faithful")[0], cp.Parsimonious.named("VVV")

    def both() -> list:
        return [cp.bootstrap_test(X, k, model) for k in (1, 2)]

    first, (warm, tests) = timed(both)[0], timed(both)
    print(f"{tests}: {warm:.1f} s, the first call {first:.0f} s", flush=True)
    if shutil.which("Rscript"):
        done = subprocess.run(
            ["Rscript", "-e", _R_CODE], capture_output=True, text=True, check=True
        )
        seconds, *found = map(float, done.stdout.split())
        print(f"mclust: {found}: {seconds:.1f} s. Ours takes {warm / seconds:.2f} times as long.")


def null() -> None:
    """600 tables of 100 rows from one Gaussian, with the default model and 99 replicates."""
    tables = np.random.default_rng(0).normal(size=(600, 100, 2)) @ [[1, 0.5], [0, 2]]
    test = functools.partial(cp.bootstrap_test, k=1, n_replicates=99)
    values = np.array([test(X, seed=seed).p_value for seed, X in enumerate(tables)])
    print(
        f"Under the null {np.mean(values <= 0.05):.1%} of the p-values are at most 0.05, and "
        f"{np.mean(values <= 0.5):.1%} at most 0.5. Against a uniform, Kolmogorov's p-value is "
        f"{stats.kstest(values - 0.005, 'uniform').pvalue:.2f}.",
        flush=True,
    )


def coverage() -> None:
    """200 tables of 400 rows from two overlapping Gaussians, with 399 replicates."""
    weights, means = np.array([0.65, 0.35]), np.array([[0, 0], [3.5, 1.5]])
    roots = np.array([[[1, 0], [0.4, 1]], [[0.8, 0], [-0.5, 0.7]]])
    truth, rng, inside = (
        (weights, means, roots @ roots.swapaxes(1, 2)),
        np.random.default_rng(0),
        [],
    )
    for seed in range(200):
        labels = rng.choice(2, 400, p=weights)
        X = means[labels] + np.einsum("nab,nb->na", roots[labels], rng.normal(size=(400, 2)))
        lower, upper, _ = cp.fit(X, 2, n_starts=16).bootstrap(n_replicates=399, seed=seed)
        inside.append([np.mean((a <= b) & (b <= c)) for a, b, c in zip(lower, truth, upper)])
    shares = np.mean(inside, 0)
    print("95% intervals cover weights {:.1%}, means {:.1%}, covariances {:.1%}".format(*shares))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, null, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
