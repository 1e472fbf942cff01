"""What the defaults find: on constructed tables with plain groups, and on real labelled ones.

The real tables may not be redistributed. Give CSV files whose last column is the known
group; with R's mclust installed, its default answer stands beside ours.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, mclust
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

SELECTED = ("unequal_spread", "tight_in_field", "narrow_peak", "likert")


def constructed(n_seeds: int) -> None:
    print("| table | median ARI of `fit` | lowest | `select` finds k | `cluster` does |")
    print("|---" * 5 + "|")
    for case in runpy.run_path(str(ROOT / "tests" / "plain_groups.py"))["CASES"]:
        tables = [(X, y, len(set(y))) for X, y in map(case, range(n_seeds))]
        scores = [adjusted_rand_score(y, cp.fit(X, k).labels) for X, y, k in tables]
        found = ""
        if case.__name__ in SELECTED:
            found = f"{sum(cp.select(X).best.k == k for X, _, k in tables)} of {n_seeds}"
        right = [cp.cluster(X).best.k == k for X, _, k in tables[:3]]
        figures = f"{np.median(scores):.3f} | {min(scores):.2f} | {found}"
        print(f"| `{case.__name__}` | {figures} | {sum(right)} of {len(right)} |", flush=True)


def close_choices() -> None:
    """How the seed and the units can change what `select` chooses."""
    X, cultivars = load_wine(return_X_y=True)
    fits = [cp.select((X - X.mean(0)) / X.std(0, ddof=1), seed=seed).best for seed in range(4)]
    scores = ", ".join(f"{fit.compare(cultivars).ari:.2f}" for fit in fits)
    print(f"\nThe ARI on standardized wine13, from four seeds: {scores}.")
    X, species = cp.dataset("iris")
    for factor in (1, 1000):
        best = cp.select(X * [factor, 1, 1, 1]).best
        choice = f"{best.model.name} {best.k}, ARI {best.compare(species).ari:.2f}"
        print(f"Iris with its first column times {factor}: {choice}.")


def real(files: list[Path], most_columns: int) -> None:
    print(
        "| data | n × p | groups | our choice | mclust's | BIC less its | ARI | merged | its ARI |"
    )
    print("|---" * 9 + "|")
    scores = []
    for file in files:
        table = pd.read_csv(file)
        X, groups = table.iloc[:, :-1].to_numpy(float), table.iloc[:, -1]
        if X.shape[1] > most_columns:
            continue
        best, peer = cp.select(X).best, mclust(X)
        own, clusters = best.compare(groups).ari, best.merged()
        merged = clusters.compare(groups).ari
        other = adjusted_rand_score(groups, peer.labels) if peer else np.nan
        scores.append((own, merged, other))
        ours = f"{best.model.name} {best.k}{', rounded' * (best.resolution is not None)}"
        versus = f"{peer.model} {peer.k} | {best.bic - peer.bic:.0f}" if peer else " | "
        print(
            f"| {file.stem} | {len(X)} × {X.shape[1]} | {groups.nunique()} | {ours} | {versus} "
            f"| {own:.2f} | {merged:.2f} ({clusters.n_clusters}) | {other:.2f} |",
            flush=True,
        )
    print("\nMean ARI: ours {:.3f}, merged {:.3f}, mclust's {:.3f}".format(*np.mean(scores, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="without any, the constructed tables")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--most-columns", type=int, default=18)
    arguments = parser.parse_args()
    if arguments.files:
        real(arguments.files, arguments.most_columns)
    else:
        constructed(arguments.seeds)
        close_choices()


if __name__ == "__main__":
    main()
