"""The covid analysis of the 2022 paper. Its data come with the FSDA toolbox, not with us."""

import argparse

import pandas as pd
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a CSV file whose last column is the doctors' label")
    parser.add_argument("--quick", action="store_true", help="fewer starts, and k up to 3")
    arguments = parser.parse_args()
    X = pd.read_csv(arguments.path)
    labels = X.pop(X.columns[-1])
    largest, n_starts = (3, 32) if arguments.quick else (5, 1000)
    fits = {
        "the paper's model": cp.fit(X, 2, cp.Parsimonious(1, 128, 1, "E"), n_starts=n_starts),
        "the paper's procedure": cp.select(X, largest, c_shw_max=128, n_starts=n_starts).best,
    }
    if not arguments.quick:
        fits["our defaults"] = cp.select(X, largest).best
    for name, fit in fits.items():
        print(f"{name}: ARI {adjusted_rand_score(labels, fit.labels):.4f}\n  {fit}")


if __name__ == "__main__":
    main()
