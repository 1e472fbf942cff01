"""The cost of a gradient: against that of its solve, and for the best of a batch of solves."""

from typing import Any

import jax
from common import five_gaussians, standardized, timed

import cpmbc_jax as cp


def best_of_a_batch(n_starts: int) -> None:
    X = five_gaussians(5000)
    starts = cp.random_starts(jax.random.key(0), X, 5, n_starts)

    def best(X: Any, starts: Any) -> Any:
        solved = jax.vmap(lambda start: cp.solve(X, start, cp.EigenRatio(8), max_iter=30))
        return solved(starts)[1].log_likelihood.max()

    for name, function in (("value", best), ("gradient", jax.grad(best))):
        compiled = jax.jit(function).lower(X, starts).compile()
        seconds = timed(lambda f=compiled: jax.block_until_ready(f(X, starts)), 3)[0]
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        print(f"best of {n_starts} solves, {name}: {seconds:.2f} s, {megabytes:.0f} MB", flush=True)


def one_solve() -> None:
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
    jax.config.update("jax_enable_x64", True)
    one_solve()
    best_of_a_batch(256)
    best_of_a_batch(1024)
