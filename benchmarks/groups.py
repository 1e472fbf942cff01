"""The groups that `cluster` finds: in simulated mixtures, and in real labelled tables.

The real tables may not be redistributed. Give CSV files whose last column is the known group, and
either install R's mclust or give its results with --reference. The output is Markdown.
"""

import argparse
import functools
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import mclust, timed
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

KINDS = ("Gaussian", "t", "log-normal")


def separated(kind: str, k: int, seed: int, apart: float = 6) -> tuple[np.ndarray, np.ndarray]:
    """Groups of unlike size and covariance. The nearest two are `apart` standard deviations."""
    rng = np.random.default_rng([KINDS.index(kind), k, seed])
    p = (2, 3, 5)[(seed + k) % 3]
    roots = (np.eye(p) + rng.normal(size=(k, p, p)) / 3 / p**0.5) * rng.uniform(0.7, 1.4, (k, 1, 1))
    covariances = roots @ roots.swapaxes(1, 2)

    def distances(means: np.ndarray) -> list[float]:
        pairs = (
            (means[a] - means[b], covariances[[a, b]].mean(0))
            for a, b in itertools.combinations(range(k), 2)
        )
        return [np.sqrt(gap @ np.linalg.solve(pooled, gap)) for gap, pooled in pairs] or [apart]

    means = max(rng.uniform(-1, 1, (30, k, p)), key=lambda means: min(distances(means)))
    means *= apart / min(distances(means))
    labels = np.repeat(np.arange(k), rng.integers(50, 200, k) * (3 if k == 1 else 1))
    offsets = np.einsum("nab,nb->na", roots[labels], rng.normal(size=(len(labels), p)))
    if kind == "t":
        df = rng.uniform(3, 6)
        offsets *= np.sqrt(df / rng.chisquare(df, (len(labels), 1)))
    X = means[labels] + offsets
    return np.exp(X * rng.uniform(0.3, 0.7)) if kind == "log-normal" else X, labels


def simulated(n_seeds: int) -> None:
    print("| groups | true k found | misses, as true → found |\n|---|---|---|")
    for kind in KINDS:
        cases = list(itertools.product(range(1, 9), range(n_seeds)))
        found = [(k, cp.cluster(separated(kind, k, seed)[0]).best.k) for k, seed in cases]
        misses = [f"{k} → {other}" for k, other in found if k != other]
        print(
            f"| {kind} | {len(cases) - len(misses)} of {len(cases)} | {', '.join(misses)} |",
            flush=True,
        )


def real(files: list[Path], reference: Path | None) -> None:
    known = None if reference is None else pd.read_csv(reference, index_col="data")
    print(
        "| data | n × p | groups | our choice | ARI | mclust's k | its ARI |\n" + "|---" * 7 + "|"
    )
    scores = []
    for file in files:
        table = pd.read_csv(file)
        X, groups = table.iloc[:, :-1].to_numpy(float), table.iloc[:, -1]
        if known is not None and file.stem in known.index:
            k, theirs = known.k[file.stem], known.ari[file.stem]
        elif known is None and (peer := mclust(X)):
            k, theirs = peer.k, adjusted_rand_score(groups, peer.labels)
        else:
            continue
        best = cp.cluster(X).best
        scores.append((best.compare(groups).ari, theirs))
        choice = f"{best.model.name} {best.k}" + ", t" * (best.df < np.inf)
        choice += ", powers" * (best.powers is not None)
        print(
            f"| {file.stem} | {len(X)} × {X.shape[1]} | {groups.nunique()} | {choice} "
            f"| {scores[-1][0]:.3f} | {k} | {theirs:.3f} |",
            flush=True,
        )
    print("\nMean ARI: ours {:.3f}, mclust's {:.3f}".format(*np.mean(scores, 0)))


def blemished(files: list[Path]) -> None:
    print(
        "| ARI with the groups of | a constant column | a copy | a far row |\n" + "|---" * 4 + "|"
    )
    for file in files:
        X = pd.read_csv(file).iloc[:, :-1].to_numpy(float)
        before, far = cp.cluster(X).best.labels, X.mean(0) + 30 * X.std(0)
        tables = np.c_[X, np.ones(len(X))], np.c_[X, X[:, 0]], np.r_[X, [far]]
        scores = (adjusted_rand_score(before, cp.cluster(Y).best.labels[: len(X)]) for Y in tables)
        print(f"| {file.stem} | {' | '.join(f'{one:.2f}' for one in scores)} |", flush=True)


def times(files: list[Path]) -> None:
    print(
        "| warm | `cluster` with its summary | `select` | ratio | `cluster`'s first call |\n"
        + "|---" * 5
        + "|"
    )
    ratios = []
    for file in files:
        X = pd.read_csv(file).iloc[:, :-1]
        calls = [lambda X=X: cp.cluster(X).summary(), functools.partial(cp.select, X)]
        first, _, ours, other = (timed(call)[0] for call in calls * 2)
        ratios.append(ours / other)
        print(
            f"| {file.stem} | {ours:.1f} s | {other:.1f} s | {ratios[-1]:.1f} | {first:.0f} s |",
            flush=True,
        )
    print(f"\nThe geometric mean of the ratios is {np.exp(np.log(ratios).mean()):.2f}.")
    for name, X, k in (
        ("olive", cp.dataset("olive")[0], 7),
        ("simulated", separated("t", 8, 1)[0], 8),
    ):
        options = {"search": "exhaustive", "max_iter": 20, "tol": 0, "standardize": True}
        calls = [
            functools.partial(cp.fit, X, k, cp.EigenRatio(128), df=df, **options)
            for df in (4, None)
        ]
        heavy, plain = np.median([[timed(call)[0] for call in calls] for _ in range(6)][1:], 0)
        print(
            f"An iteration with `df` on {name}, {X.shape}, takes {heavy / plain:.2f} times as long."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="without any, the simulated tables")
    parser.add_argument("--reference", type=Path, help="a CSV with the columns data, k and ari")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--times", action="store_true", help="time the files, beside select")
    parser.add_argument("--blemished", action="store_true", help="add a useless column or row")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cp.FitWarning)
    if arguments.times:
        times(arguments.files)
    elif arguments.blemished:
        blemished(arguments.files)
    elif arguments.files:
        real(arguments.files, arguments.reference)
    else:
        simulated(arguments.seeds)


if __name__ == "__main__":
    main()
