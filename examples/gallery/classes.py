"""Five clusters whose covariances fall into two classes of proportional matrices."""

import numpy as np
from matplotlib import pyplot

import cpmbc_jax as cp

rng = np.random.default_rng(0)
rising, flat = np.array([[1, 0.9], [0, 0.4]]), np.array([[1.3, -0.3], [0, 0.4]])
groups = [((0, 0), rising), ((7, 1), 0.6 * rising), ((12, 6), 1.3 * rising)]
groups += [((1, 7), flat), ((13, -1), 0.7 * flat)]
X = np.concatenate([mean + rng.normal(size=(80, 2)) @ root for mean, root in groups])

fit = cp.fit(X, 5, cp.GroupedProportional(2, c_vol=16, c_sh=64), n_starts=100)
figure, ax = pyplot.subplots(figsize=(8, 4.5), layout="constrained")
cp.plots.clusters(fit, X, ax=ax)
box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
for mean, number in zip(fit.means, fit.covariance_classes):
    ax.annotate(f"class {number}", mean, (16, -24), textcoords="offset points", bbox=box)
figure.savefig("classes.png", dpi=90)
