"""The 2022 paper's sweep over three bounds, the rotation and k, in one call of the pure level.

The rows come from the paper's design with three groups. `select` does the same with a finer grid.
"""

import itertools

import jax
import numpy as np
from designs import three_groups

import cpmbc_jax as cp

X, groups = three_groups(180, 4, 0)[:2]
bounds, ks = (1, 8, 128), np.array([2, 3, 4])
models = [cp.Parsimonious(*given) for given in itertools.product(bounds, bounds, bounds, "IEV")]


def grid(k: jax.Array) -> tuple[cp.Mixture, cp.SolveInfo]:
    return cp.solve_grid(jax.random.key(0), X, max(ks), models, 16, active=k)


mixtures, info = jax.vmap(grid)(ks)
counts = np.array([[model.n_parameters(k, X.shape[1]) for model in models] for k in ks])
bic = counts * np.log(len(X)) - 2 * np.asarray(info.log_likelihood)
for k, own, converged in zip(ks, bic, info.converged):
    print(f"k = {k}: BIC {own.min():.1f} for {models[own.argmin()]}; {converged.sum()} converged")
