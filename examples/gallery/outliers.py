"""Two clusters among scattered outliers: as they are, with trimming, and with noise."""

import numpy as np
from matplotlib import pyplot

import cpmbc_jax as cp

rng = np.random.default_rng(0)
clusters = rng.normal(size=(200, 2)) + np.repeat([[0, 0], [4, 3]], 100, 0)
X = np.r_[clusters, rng.uniform(-12, 16, (35, 2))]

figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
remedies = {"no remedy": {}, "trim=0.15": {"trim": 0.15}, "noise=True": {"noise": True}}
for ax, (title, options) in zip(axes, remedies.items()):
    cp.plots.clusters(cp.fit(X, 2, cp.EigenRatio(16), n_starts=100, **options), X, ax=ax)
    ax.set_title(title)
figure.savefig("outliers.png", dpi=90)
