"""Section 6.2 of the 2022 paper: how often BIC recovers k = 3, beside mclust where R has it.

Samples have 200 rows, 10 columns and an average overlap of 0.05, from each classical model.
"""

import argparse
import itertools
import shutil
import subprocess
import tempfile
import warnings

import numpy as np
import pandas as pd

import cpmbc_jax as cp

R_CODE = """suppressMessages(library(mclust))
cat(Mclust(read.table("X.txt"), G = 1:{}, verbose = FALSE)$G)"""


def mclust_k(X: np.ndarray, largest: int) -> int | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/X.txt", X)
        command = ["Rscript", "-e", R_CODE.format(largest)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    return None if done.returncode else int(done.stdout)


def sample(name: str, seed: int, p: int) -> np.ndarray:
    free = cp.Parsimonious.named(name, 100)
    model = cp.Parsimonious(free.c_det, free.c_shw, min(free.c_shb, 10), free.rotation)
    return cp.simulate(200, 3, p, 0.05, model, seed=seed).X


def our_k(tables: list[np.ndarray], ks: range, n_starts: int) -> np.ndarray:
    """The first stage of the paper's selection, which settles k. Each cell is one batch."""
    cells = list(itertools.product(ks, cp.CLASSICAL_NAMES))
    criteria = [
        [
            fit.bic
            for fit in cp.fit_many(tables, k, cp.Parsimonious.named(name, 128), n_starts=n_starts)
        ]
        for k, name in cells
    ]
    return np.array([cells[best][0] for best in np.argmin(criteria, 0)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--starts", type=int, default=32)
    parser.add_argument("--quick", action="store_true", help="one sample, in 4 columns")
    arguments = parser.parse_args()
    names = list(cp.CLASSICAL_NAMES) * arguments.replicates
    p, ks, n_starts = 10, range(1, 6), arguments.starts
    if arguments.quick:
        names, p, ks, n_starts = ["EEE"], 4, range(2, 4), 16
    tables = [sample(name, seed, p) for seed, name in enumerate(names)]
    with warnings.catch_warnings(action="ignore"):  # the caps are the paper's
        chosen = pd.DataFrame({"ours": our_k(tables, ks, n_starts)}, index=names)
    theirs = [mclust_k(X, ks[-1]) for X in tables]
    if None in theirs:
        print("mclust was skipped, since R or its mclust package is missing")
    else:
        chosen["mclust"] = theirs
    counts = (chosen == 3).groupby(level=0, sort=False).sum().T
    print(f"Samples in which k = 3 was chosen, of {len(names) // counts.shape[1]} for each model")
    print(counts.assign(total=counts.sum(axis=1)).to_string())
    long = chosen.melt(var_name="by", value_name="k")
    print(f"Samples by the k chosen\n{pd.crosstab(long.by, long.k).to_string()}")


if __name__ == "__main__":
    main()
