"""The cost of a gradient against that of its solve, on standardized olive with k = 7."""

from typing import Any

import jax
from common import standardized, timed

import cpmbc_jax as cp


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    X = standardized("olive")
    start = jax.tree.map(lambda a: a[0], cp.random_starts(jax.random.key(0), X, 7, 1))

    def loss(X: Any, model: Any) -> tuple[Any, Any]:
        mixture, info = cp.solve(X, start, model)
        return (mixture.covariances**2).sum() + (mixture.means**2).sum(), info.n_iter

    def seconds(function: Any, model: Any) -> float:
        return timed(lambda: jax.block_until_ready(function(X, model)), 6)[0]

    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    for model in (cp.EigenRatio(128), cp.Parsimonious(8, 16, 2, "E"), cp.GroupedCPC(2)):
        alone, both = seconds(value, model), seconds(gradient, model)
        print(
            f"{model}: solve {1e3 * alone:.0f} ms in {value(X, model)[1]} iterations; with its "
            f"gradient {1e3 * both:.0f} ms, {both / alone:.2f} times as long",
            flush=True,
        )


if __name__ == "__main__":
    main()
