"""What `missing="marginalize"` finds beside the usual remedies, and what it costs.

Give CSV files with empty cells to check their log-likelihoods against SciPy, row by row.
"""

import functools
import sys

import numpy as np
import pandas as pd
from common import five_gaussians, timed
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

marginalized = functools.partial(cp.fit, missing="marginalize")


def remedies(n_draws: int = 10) -> None:
    frame, areas = cp.dataset("olive")
    X, k, scores = frame.to_numpy(), areas.nunique(), []
    for seed in range(n_draws):
        rows = np.where(np.random.default_rng(seed).random(X.shape) < 0.2, np.nan, X)
        complete = ~np.isnan(rows).any(1)
        filled = np.where(np.isnan(rows), np.nanmean(rows, 0), rows)
        seconds, ours = timed(functools.partial(marginalized, rows, k))
        dropped = marginalized(rows[complete], k)
        found = (ours.labels, dropped.predict(rows), cp.fit(filled, k).labels)
        scores.append([adjusted_rand_score(areas, labels) for labels in found])
        scores[-1] += [adjusted_rand_score(areas[complete], dropped.labels), seconds]
    print(
        "Olive less 20% of its cells, mean ARI: marginalized {:.3f}, rows dropped {:.3f}, column "
        "means {:.3f}; rows dropped, on those that are left {:.3f}. A fit takes {:.0f} s.".format(
            *np.mean(scores, 0)
        ),
        flush=True,
    )


def cost() -> None:
    for p in (5, 8):
        X = five_gaussians(10_000)[:, :p]
        rows = X.copy()
        rows[:, :5][np.random.default_rng(0).random((len(X), 5)) < 0.1] = np.nan
        whole, gaps = (timed(functools.partial(marginalized, one, 5), 3)[0] for one in (X, rows))
        print(f"10,000 × {p}: {gaps:.1f} s with gaps, {gaps / whole:.1f} times as long", flush=True)


def exactness(file: str) -> None:
    X = pd.read_csv(file).drop(columns="class", errors="ignore").to_numpy(float)
    for k in (1, 3):
        fit, total = marginalized(X, k), 0.0
        for x, seen in zip(X, ~np.isnan(X)):
            parts = zip(fit.means[:, seen], fit.covariances[:, seen][:, :, seen])
            if seen.any():
                logs = [stats.multivariate_normal.logpdf(x[seen], *part) for part in parts]
                total += special.logsumexp(logs, b=fit.weights)
        print(
            f"{file}, k = {k}: {fit}, off by {abs(fit.log_likelihood / total - 1):.0e}", flush=True
        )


if __name__ == "__main__":
    for name in sys.argv[1:]:
        exactness(name)
    if not sys.argv[1:]:
        cost()
        remedies()
