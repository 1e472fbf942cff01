"""Default `select` on standardized olive, beside R's `mclustBIC` over k = 1..9."""

import json
import shutil
import subprocess
import sys
import tempfile

import numpy as np
from common import in_fresh_process, peak_gigabytes, standardized, timed

import cpmbc_jax as cp

R_CODE = """suppressMessages(library(mclust)); X <- as.matrix(read.table("{}"))
seconds <- system.time(found <- mclustBIC(X, G = 1:9, verbose = FALSE))[["elapsed"]]
cat(seconds, -max(found, na.rm = TRUE))"""


def mclust(X: np.ndarray) -> list[float] | None:
    """Its time and best BIC."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/X.txt", X)
        command = ["Rscript", "-e", R_CODE.format("X.txt")]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    return None if done.returncode else [float(word) for word in done.stdout.split()]


def main() -> None:
    X = standardized("olive")
    if "--child" in sys.argv:
        first, _ = timed(lambda: cp.select(X))
        warm, selection = timed(lambda: cp.select(X))
        found = {"first": first, "warm": warm, "peak": peak_gigabytes()}
        print(json.dumps(found | {"cells": len(selection.fits), "best": repr(selection.best)}))
        return
    found, peer = in_fresh_process(__file__), mclust(X)
    print(f"select: {found['cells']} cells, {found['peak']:.2f} GB, best {found['best']}")
    print(f"  warm {found['warm']:.1f} s; {found['first']:.1f} s with imports and compilation")
    if peer is None:
        print("mclust: skipped, since R or its mclust package is missing (Debian: r-cran-mclust)")
    else:
        print(f"mclust: 126 cells, {peer[0]:.1f} s, best BIC {peer[1]:.2f}")
        warm, fresh = found["warm"] / peer[0], found["first"] / peer[0]
        print(f"  ours takes {warm:.1f} times that warm, and {fresh:.1f} times fresh")


if __name__ == "__main__":
    main()
