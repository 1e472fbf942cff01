"""What a bound on the eigenvalues does to a fit that would collapse."""

import numpy as np
from matplotlib import pyplot

import cpmbc_jax as cp

rng = np.random.default_rng(3)
X = np.r_[rng.normal(size=(30, 2)), rng.normal(size=(30, 2)) * [1, 0.7] + [3, 0]]

figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, c in zip(axes, (1e8, 8)):
    fit = cp.fit(X, 2, cp.EigenRatio(c))
    cp.plots.clusters(fit, X, ax=ax)
    sizes = " and ".join(map(str, np.bincount(fit.labels)))
    ax.set_title(f"c = {c:g}: clusters of sizes {sizes}")
figure.savefig("collapse.png", dpi=90)
