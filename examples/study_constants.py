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


def scenario(n: int, p: int, replicates: int, n_starts: int) -> pd.DataFrame:
    """A row for each replicate. All of them are one batch for each set of constants."""
    tables, truths = zip(*(three_groups(n, p, seed) for seed in range(replicates)))
    true = cp.Parsimonious.named("VVV").ratios(VARIANCES[:, :p]).values()
    models = {name: [c * factor for c in true] for name, factor in zip("CDEFG", (1, 2, 4, 16, 256))}
    labels = {}
    for name, constants in (models | {"U": [1e10] * 3}).items():
        fits = cp.fit_many(tables, 3, cp.Parsimonious(*constants), n_starts=n_starts)
        labels[name] = [fit.labels for fit in fits]
    for name, init in (("sk-kmeans", "kmeans"), ("sk-random", "random_from_data")):
        peer = GaussianMixture(3, n_init=n_starts, init_params=init, random_state=0)
        labels[name] = [peer.fit_predict(X) for X in tables]
    scores = {name: list(map(adjusted_rand_score, truths, found)) for name, found in labels.items()}
    return pd.DataFrame({"n": n, "p": p} | scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--figure", default="study_constants.png")
    parser.add_argument("--quick", action="store_true", help="one scenario, twice")
    arguments = parser.parse_args()
    grid = itertools.product((90, 180), (3, 4), [arguments.replicates], [arguments.starts])
    with warnings.catch_warnings(action="ignore"):  # the loose models find degenerate clusters
        results = pd.concat(
            scenario(*one) for one in ([(180, 4, 2, 16)] if arguments.quick else grid)
        )
    scenarios = results.groupby(["n", "p"])
    print(f"Median ARI\n{scenarios.median().round(3).to_string()}")
    print(f"Mean ARI\n{scenarios.mean().round(3).to_string()}")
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
