"""A grid of two bounds and many starts, as one `vmap`."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import cpmbc_jax as cp

X = cp.dataset("iris")[0].to_numpy()


def bic(c_det: jax.Array, c_shw: jax.Array, start: cp.Mixture) -> jax.Array:
    model = cp.Parsimonious(c_det, c_shw, 1.0, "V")
    _, info = cp.solve(X, start, model, max_iter=300)
    value = -2 * info.log_likelihood + model.n_parameters(3, 4) * jnp.log(len(X))
    return jnp.where(info.converged, value, jnp.inf)


with jax.enable_x64(True):
    bounds, starts = 2.0 ** jnp.arange(8), cp.random_starts(jax.random.key(0), X, 3, 8)
    over_starts = jax.vmap(bic, (None, None, 0))
    grid = jax.vmap(jax.vmap(over_starts, (None, 0, None)), (0, None, None))
    best = jax.device_get(grid(bounds, bounds, starts).min(2))

figure, ax = pyplot.subplots(figsize=(7, 5), layout="constrained")
figure.colorbar(ax.imshow(best, origin="lower", cmap="viridis_r"), label="BIC (lower is better)")
ticks = range(8), [2**power for power in range(8)]
ax.set_xticks(*ticks)
ax.set_yticks(*ticks)
ax.set(xlabel="bound on the shapes, c_shw", ylabel="bound on the determinants, c_det")
ax.set_title("Iris with k = 3: the best of 8 starts for 64 models")
figure.savefig("grid.png", dpi=90)
