"""`tune` against the powers-of-two grid, by the same cross-validation, on few rows a parameter."""

import itertools

import jax
import numpy as np
from common import timed

import cpmbc_jax as cp


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    X, labels, _ = cp.simulate(75, 3, 6, 0.005, cp.Parsimonious(10, 12, 3, "V"))
    # Both sides start from the true labels, so that they compare constants and not local optima.
    folds = np.arange(len(X)) % 5
    test = (np.arange(5)[:, None] == folds).astype(float)
    start = cp.fit(X, 3, cp.Parsimonious(8, 8, 8), init=labels).mixture

    @jax.jit
    def held_out(model: cp.Parsimonious) -> jax.Array:
        def fold(rows: jax.Array) -> jax.Array:
            return rows @ cp.log_density(cp.solve(X, start, model, 1 - rows)[0], X)

        return jax.vmap(fold)(test).sum()

    grid = [cp.Parsimonious(*c) for c in itertools.product(2 ** np.arange(8), repeat=3)]
    best = max(grid, key=held_out)
    print(f"grid: {held_out(best):.3f} with {5 * len(grid)} solves, at {best}")
    seconds, (fit, trace) = timed(
        lambda: cp.tune(X, 3, cp.Parsimonious(128, 128, 128), folds=folds, init=labels)
    )
    print(
        f"tune: {held_out(fit.model):.3f} (its own trace has {trace.cv_log_likelihood.max():.3f}) "
        f"with {trace.n_solves.max()} solves, at {fit.model}; {seconds:.0f} s with compilation"
    )


if __name__ == "__main__":
    main()
