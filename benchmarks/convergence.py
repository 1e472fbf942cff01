"""How far the float32 runs of `solve` that say `converged` still move in float64.

With --accelerate, the runs use SQUAREM, and the iterations that it saves in float64 are counted.
"""

import functools
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from common import five_gaussians, standardized

import cpmbc_jax as cp

N_STARTS, ACCELERATE = 64, "--accelerate" in sys.argv


def overlapping(n: int, p: int, shares: list[float], gap: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    groups = rng.choice(len(shares), n, p=shares)
    return rng.normal(size=(n, p)) + gap * np.eye(p + 1, p, -1)[groups]


def tables() -> Iterator[tuple[str, np.ndarray, int]]:
    yield "two groups, 1.5 apart", overlapping(2000, 2, [0.7, 0.3], 1.5, 0), 2
    yield "the same, plus 1,000", overlapping(2000, 2, [0.7, 0.3], 1.5, 2) + 1000, 2
    yield "three groups, 1.2 apart", overlapping(800, 4, [0.5, 0.3, 0.2], 1.2, 1), 3
    yield "five groups, k = 7", five_gaussians(600), 7
    for name, k in {"iris": 3, "faithful": 2, "crabs": 4, "olive": 5}.items():
        yield name, cp.dataset(name)[0].to_numpy(), k
    yield "olive, standardized", standardized("olive"), 7


@functools.partial(jax.jit, static_argnames="max_iter")
def solve_each(X: Any, starts: Any, model: Any, max_iter: int = 2000) -> Any:
    options = {"max_iter": max_iter, "accelerate": ACCELERATE and X.dtype == "float32"}
    return jax.vmap(lambda start: cp.solve(X, start, model, **options))(starts)


def iterations_saved() -> None:
    for name, X, k in itertools.islice(tables(), 3):
        with jax.enable_x64(True):
            starts, medians = cp.random_starts(jax.random.key(0), X, k, N_STARTS), []
            for accelerate in (False, True):
                options = {"model": cp.EigenRatio(4), "max_iter": 10_000, "accelerate": accelerate}
                _, info = jax.vmap(functools.partial(cp.solve, X, **options))(starts)
                medians.append(np.median(info.n_iter))
        print(f"{name}, in float64: a median of {medians[1]:.0f} iterations for {medians[0]:.0f}")


def main() -> None:
    models = (cp.EigenRatio(1), cp.EigenRatio(4), cp.EigenRatio(128), cp.Parsimonious(8, 512, 4))
    for name, X, k in tables():
        X, lanes = X.astype("float32"), []
        starts = cp.random_starts(jax.random.key(0), X, k, N_STARTS)
        for model in models:
            mixtures, low = jax.device_get(solve_each(X, starts, model))
            if not low.converged.any():
                lanes.append((low.status, low.n_iter, low.converged))
                continue
            # The lanes that did not converge are not judged, and so repeat one that did.
            judged = np.where(low.converged, np.arange(N_STARTS), low.converged.argmax())
            with jax.enable_x64(True):
                again = jax.tree.map(lambda a, judged=judged: a[judged], mixtures)
                ends, high = jax.device_get(solve_each(X.astype(float), again, model, 6000))
            moved = np.abs(ends.weights - mixtures.weights).max(1) > 0.02
            gained = high.log_likelihood - low.log_likelihood
            wrong = moved | (gained > 0.05 + 1e-4 * np.abs(low.log_likelihood))
            lanes.append((low.status, low.n_iter, wrong & low.converged))
        status, n_iter, wrong = map(np.concatenate, zip(*lanes))
        counts = ", ".join(f"{np.sum(status == one)} {one.name}" for one in cp.Status)
        print(
            f"{name}: {counts}; {wrong.sum()} moved on; median {np.median(n_iter):.0f} iterations"
        )


if __name__ == "__main__":
    main()
    if ACCELERATE:
        iterations_saved()
