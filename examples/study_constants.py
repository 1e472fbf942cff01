"""Section 6.1 of the 2022 paper: the ARI as the constants loosen, beside scikit-learn.

C is the true constants; D, E, F and G are 2, 4, 16 and 256 times them; U is 1e10.
"""

import argparse
import itertools
import warnings

import pandas as pd
from designs import VARIANCES, three_groups
from matplotlib import pyplot
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import cpmbc_jax as cp


def replicate(n: int, p: int, seed: int, n_starts: int) -> dict[str, float]:
    X, truth = three_groups(n, p, seed)
    true = cp.Parsimonious.named("VVV").ratios(VARIANCES[:, :p]).values()
    models = {name: [c * factor for c in true] for name, factor in zip("CDEFG", (1, 2, 4, 16, 256))}
    models["U"] = [1e10] * 3
    fits = cp.sweep(
        X, 3, [cp.Parsimonious(*c) for c in models.values()], n_starts=n_starts, seed=seed
    )
    labels = {name: fit.labels for name, fit in zip(models, fits)}
    for name, init in (("sk-kmeans", "kmeans"), ("sk-random", "random_from_data")):
        peer = GaussianMixture(3, n_init=n_starts, init_params=init, random_state=seed)
        labels[name] = peer.fit_predict(X)
    return {"n": n, "p": p} | {
        name: adjusted_rand_score(truth, found) for name, found in labels.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--figure", default="study_constants.png")
    parser.add_argument("--quick", action="store_true", help="one scenario, twice")
    arguments = parser.parse_args()
    grid = itertools.product((90, 180), (3, 4), range(arguments.replicates))
    with warnings.catch_warnings(action="ignore"):  # the loose models find degenerate clusters
        if arguments.quick:
            results = pd.DataFrame([replicate(180, 4, seed, 16) for seed in range(2)])
        else:
            results = pd.DataFrame([replicate(*cell, arguments.starts) for cell in grid])
    scenarios = results.groupby(["n", "p"])
    print(f"Median ARI\n{scenarios.median().round(3).to_string()}")
    figure, axes = pyplot.subplots(
        len(scenarios), figsize=(8, 2.4 * len(scenarios)), squeeze=False, layout="constrained"
    )
    for ax, ((n, p), rows) in zip(axes.flat, scenarios):
        ax.boxplot(rows.iloc[:, 2:].to_numpy())
        ax.set(title=f"n = {n}, p = {p}", ylabel="ARI", xticklabels=rows.columns[2:])
    figure.savefig(arguments.figure)
    pyplot.close(figure)


if __name__ == "__main__":
    main()
