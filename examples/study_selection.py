"""Section 6.2 of the 2022 paper: how often BIC recovers k = 3, beside mclust where R has it.

Samples have 200 rows, 10 columns and an average overlap of 0.05, from each classical model.
"""

import argparse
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


def replicate(name: str, seed: int, p: int, largest: int, n_starts: int) -> dict:
    free = cp.Parsimonious.named(name, 100)
    model = cp.Parsimonious(free.c_det, free.c_shw, min(free.c_shb, 10), free.rotation)
    X = cp.simulate(200, 3, p, 0.05, model, seed=seed).X
    row = {
        "model": name,
        "ours": cp.select(X, largest, c_shw_max=128, n_starts=n_starts).best.k == 3,
    }
    theirs = mclust_k(X, largest)
    return row if theirs is None else row | {"mclust": theirs == 3}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--starts", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="one model, in 4 columns")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):  # the caps are the paper's
        if arguments.quick:
            rows = [replicate("EEE", 0, 4, 3, 32)]
        else:
            rows = [
                replicate(name, 100 * seed + index, 10, 5, arguments.starts)
                for index, name in enumerate(cp.CLASSICAL_NAMES)
                for seed in range(arguments.replicates)
            ]
    counts = pd.DataFrame(rows).groupby("model", sort=False).sum().T
    print(f"Samples in which k = 3 was chosen, of {len(rows) // counts.shape[1]} for each model")
    print(counts.assign(total=counts.sum(axis=1)).to_string())
    if "mclust" not in counts.index:
        print("mclust was skipped, since R or its mclust package is missing")


if __name__ == "__main__":
    main()
