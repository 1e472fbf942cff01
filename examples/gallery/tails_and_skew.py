"""Gaussian components spend several on each heavy-tailed or skewed group."""

import numpy as np
from matplotlib import pyplot

import cpmbc_jax as cp

rng = np.random.default_rng(1)
means, normals = np.repeat([[0, 0], [6, 3.0]], 250, 0), rng.normal(size=(500, 2))
heavy = means + normals * np.sqrt(3 / rng.chisquare(3, (500, 1)))
skewed = np.exp((means * [0.6, -0.8] + normals) / 2)

figure, axes = pyplot.subplots(2, 2, figsize=(11, 7), layout="constrained")
for (left, right), X in zip(axes, (heavy, skewed)):
    cp.plots.clusters(cp.select(X, 6).best, X, ax=left)
    cp.plots.clusters(cp.cluster(X, 6).best, X, ax=right)
    for ax, task in ((left, "select"), (right, "cluster")):
        ax.set_title(f"{task}: {ax.get_title().partition(', with')[0]}")
figure.savefig("tails_and_skew.png", dpi=90)
