"""The parts of `gpu.py`, which runs each as a process. A part prints its results as JSON lines."""

import collections
import contextlib
import functools
import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import gpu_peers
import jax
import numpy as np
from common import standardized, timed

import cpmbc_jax as cp
from cpmbc_jax._data import preparation
from cpmbc_jax._runtime import scoring
from cpmbc_jax._runtime.compilation import Call

FULL = os.environ.get("BENCHMARK_SIZE") == "full"
OLIVE, AREAS = cp.dataset("olive")
RATIO, N_ITER = cp.EigenRatio(128), 20
# Two searches end at different optima. On olive, seeds differ by up to this share of the BIC.
_BIC_MARGIN = 0.01


def size(full: Any, small: Any) -> Any:
    return full if FULL else small


def tell(what: str, **figures: Any) -> None:
    plain = {name: np.asarray(value).tolist() for name, value in figures.items()}
    print(json.dumps({"what": what, **plain}), flush=True)


def require(holds: Any, what: str) -> None:
    if not holds:
        raise AssertionError(f"it is not true that {what}")


def rounded(seconds: float) -> float:
    return float(f"{seconds:.3g}")


@contextlib.contextmanager
def on_cpu(x64: bool = True) -> Iterator[None]:
    """With a CPU's own branches, also where the environment asks for an accelerator's."""
    with (
        mock.patch.dict(os.environ),
        jax.default_device(jax.devices("cpu")[0]),
        jax.enable_x64(x64),
    ):
        if os.environ.pop("CPMBC_PLAN", None):
            jax.clear_caches()
        yield


@functools.cache
def large_table() -> np.ndarray:
    """Overlapping Gaussians with unlike spreads: a million rows of 32 columns, in 32 groups."""
    (n, p, k), rng = size((10**6, 32, 32), (16_000, 4, 3)), np.random.default_rng(0)
    labels = rng.integers(k, size=n)
    means, spreads = rng.normal(size=(k, p)), np.exp(rng.normal(size=(k, p)) / 4)
    return (means[labels] + spreads[labels] * rng.standard_normal((n, p), "f4")).astype("f4")


# The calls that users make. A small memory budget keeps a rehearsal's batches narrow.
_OPTIONS = size({}, {"n_starts": 16, "memory_budget": 1 << 20})
CALLS: dict[str, Callable[[], Any]] = {
    "fit": lambda: cp.fit(OLIVE, size(7, 3), **{"n_starts": 4000} | _OPTIONS),
    "select": lambda: cp.select(OLIVE, size(9, 2), **_OPTIONS, models=size(None, ["VVV", "EEE"])),
    "cluster": lambda: cp.cluster(OLIVE, size(12, 2), **_OPTIONS | size({}, {"transform": None})),
    "large": lambda: cp.fit(large_table(), size(32, 3), RATIO, **_OPTIONS),
}


def check_search(name: str) -> None:
    """The result is a fixed point in float64 on the CPU, and about as good as the CPU's own."""
    seconds, found = timed(CALLS[name])
    best = getattr(found, "best", found)
    tell("on the card", first_call=rounded(seconds), model=best.model.name, k=best.k, bic=best.bic)
    require(best.converged, "the fit converged")
    same = {"df": best.df, "transform": best.powers, "resolution": best.resolution}
    with on_cpu():
        # `resolution` alone would lack the tied values that have steps of their own.
        with mock.patch.object(preparation, "given_rounding", lambda *_: best._rounding):
            again = cp.fit(
                OLIVE, best.k, best.model, init=best.mixture, standardize=best.standardized, **same
            )
        gain = again.log_likelihood - best.log_likelihood
        tell("continued on the CPU", gain=gain, ari=again.compare(best.labels).ari)
        require(abs(gain) < 0.05, "the CPU stays at the card's optimum")
        theirs = CALLS[name]()
    rival = min(getattr(theirs, "fits", [theirs]), key=lambda f: (abs(f.k - best.k), f.bic))
    tell("the CPU's search", k=getattr(theirs, "best", theirs).k, bic_at_the_cards_k=rival.bic)
    require(best.bic < rival.bic + _BIC_MARGIN * abs(rival.bic), "the two searches are as good")


def check_large() -> None:
    """The device scores the rows, and NumPy must agree."""
    with mock.patch.object(scoring, "_LEAST_WORK", 0):  # so that a rehearsal does so too
        seconds, fit = timed(CALLS["large"])
    tell("on the card", first_call=rounded(seconds), log_likelihood=fit.log_likelihood)
    require(fit.converged, "the fit converged")
    error = fit.log_density(large_table()).sum() / fit.log_likelihood - 1
    n_other = (fit.predict(large_table()[::10]) != fit.labels[::10]).sum()
    tell("scored in NumPy", relative_error=error, other_labels=n_other)
    require(abs(error) < 1e-10 and not n_other, "the card and NumPy score the rows alike")


def solved_grid(model: Callable[[Any], Any], **options: Any) -> Callable[..., Any]:
    def one(X: Any, start: Any, c: Any) -> Any:
        return cp.solve(X, start, model(c), **options)

    return jax.jit(jax.vmap(jax.vmap(one, (None, 0, None)), (None, None, 0)))


def check_grid() -> None:
    """On raw olive some lanes need each form of the E-step."""
    X, constants = OLIVE.to_numpy("float32"), np.float32([4, 128, 4096])
    starts = cp.random_starts(jax.random.key(0), X, 7, size(256, 16))
    mixtures, info = jax.device_get(solved_grid(cp.EigenRatio)(X, starts, constants))
    tell("on the card", converged=info.converged.mean(), best=info.log_likelihood.max(1))
    require(info.converged.mean() > 0.9, "nearly all runs converged")
    with on_cpu():
        onwards = jax.vmap(lambda start, c: cp.solve(X.astype(float), start, cp.EigenRatio(c))[1])
        flat = jax.tree.map(lambda a: a[info.converged], mixtures)
        exact = jax.device_get(onwards(flat, constants[np.nonzero(info.converged)[0]]))
    gaps = np.abs(exact.log_likelihood - info.log_likelihood[info.converged])
    # float32 may come to rest at a saddle, which float64 slowly leaves.
    tell("continued on the CPU", median_change=np.median(gaps), largest_change=gaps.max())
    require(np.mean(gaps < 0.1) > 0.99, "the CPU stays at the card's optima")


def check_gradient() -> None:
    """By the rows and the bounds, through a batch of fixed points."""
    X, model = standardized("olive"), functools.partial(cp.Parsimonious, 8.0, c_shb=2.0)
    groups = np.unique(AREAS, return_inverse=True)[1] % 3
    known = cp.Statistics.from_responsibilities(X, np.eye(3)[groups])
    start = cp.Mixture.from_covariances(known.counts / len(X), *known[1:])

    def value(X: Any, constants: Any, start: Any) -> Any:
        mixtures, info = jax.vmap(lambda c: cp.solve(X, start, model(c)))(constants)
        return (info.log_likelihood / len(X) + (mixtures.means**2).mean((1, 2))).sum()

    def gradient(dtype: str) -> Any:
        arguments = jax.tree.map(lambda a: np.asarray(a, dtype), (X, np.r_[8, 32], start))
        return jax.device_get(jax.jit(jax.grad(value, (0, 1)))(*arguments))

    found = gradient("float32")
    with on_cpu():
        exact = gradient("float64")
    errors = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, exact)]
    tell("relative errors", by_the_rows=errors[0], by_the_bounds=errors[1])
    require(np.max(errors) < 1e-3, "the gradients agree")


def _fit_from_the_areas() -> float:
    return cp.fit(standardized("olive"), 9, RATIO, init=AREAS).log_likelihood


def check_cache() -> None:
    first, expected = timed(_fit_from_the_areas)
    found, seconds = json.loads(subprocess.check_output([sys.executable, __file__, "load"]))
    tell("a fit", compiled=rounded(first), loaded_in_a_new_process=rounded(seconds))
    require(abs(found - expected) < 1e-6, "a loaded kernel gives the same result")


def load() -> None:
    refusal = AssertionError("a kernel was compiled, and not loaded from the cache")
    with mock.patch.object(jax.stages.Lowered, "compile", side_effect=refusal):
        print(json.dumps(timed(_fit_from_the_areas)[::-1]))


def compare(
    ours: Callable[[int], Callable[[], Any]],
    X: np.ndarray,
    k: int,
    n_starts: int,
    fewer: dict[str, int],
    n_iter: int = N_ITER,
    diagonal: bool = False,
) -> None:
    """Time equal work. The others may run `fewer` starts, and their times are then scaled up."""

    def show(name: str, prepare: Callable[[int], Callable[[], Any]], count: int) -> float:
        job = prepare(count)
        first = timed(lambda: jax.block_until_ready(job()))[0]
        warm = timed(lambda: jax.block_until_ready(job()), 2)[0]
        scaled = (
            {"warm_for_all_starts": rounded(warm * n_starts / count)} if count < n_starts else {}
        )
        tell(name, starts=count, first_call=rounded(first), warm=rounded(warm), **scaled)
        return warm * n_starts / count

    tell("the work", rows=len(X), columns=X.shape[1], k=k, iterations=n_iter)
    seconds = show("cpmbc_jax", ours, n_starts)
    rates = gpu_peers.ceilings(size(8192, 512))
    work = gpu_peers.least_work(X.shape, k, n_starts, diagonal)
    floor = n_iter * max(amount / rate for amount, rate in zip(work, rates))
    ceilings = {
        "product_TFLOPS": rounded(rates[0] / 1e12),
        "copy_GB_a_second": rounded(rates[1] / 1e9),
    }
    tell("the floor", seconds=rounded(floor), ours_over_it=rounded(seconds / floor), **ceilings)

    def peer(make: Callable[..., Any]) -> Callable[[int], Any]:
        return lambda count: make(X.astype("float32"), k, count, n_iter, diagonal)

    show("plain vmap EM", peer(gpu_peers.plain_em), min(fewer["plain"], n_starts))
    with on_cpu(x64=False):
        show("cpmbc_jax on the CPU", ours, min(fewer["cpu"], n_starts))
    if importlib.util.find_spec("torch"):
        show("scikit-learn on torch", peer(gpu_peers.scikit_learn), min(fewer["torch"], n_starts))
    else:
        tell("scikit-learn on torch is left out, because torch is not installed")


def time_starts() -> None:
    X, options = standardized("olive"), {"search": "exhaustive", "max_iter": N_ITER, "tol": 0}

    def ours(n_starts: int) -> Callable[[], float]:
        return lambda: cp.fit(X, 7, RATIO, n_starts=n_starts, **options).bic

    compare(ours, X, 7, size(4000, 32), {"plain": 4000, "cpu": 4000, "torch": 4})


def mapped(
    X: np.ndarray, k: int, model: Callable[[Any], Any], constants: Any, n_iter: int
) -> Callable[[int], Callable[[], Any]]:
    """`vmap(solve)` in float32, for a number of pairs of a start and a constant."""
    X = X.astype("float32")

    def prepare(count: int) -> Callable[[], Any]:
        means = X[np.random.default_rng(0).integers(len(X), size=(count // len(constants), k))]
        ones, axes = np.ones_like(means), np.eye(X.shape[1], dtype="f4")
        spheres = ones[..., 0] * X[:10_000].var(0).mean(), ones, ones[..., None] * axes
        starts = cp.Mixture(ones[..., 0] / k, means, *spheres)
        arguments = jax.device_put((X, starts, np.float32(constants)))
        return functools.partial(solved_grid(model, max_iter=n_iter, tol=0), *arguments)

    return prepare


def time_grid() -> None:
    X, constants = standardized("olive"), np.geomspace(1, 128, size(64, 4))
    ours = mapped(X, 7, cp.EigenRatio, constants, N_ITER)
    compare(ours, X, 7, size(64_000, 32), {"plain": 8000, "cpu": 2048, "torch": 4})


def time_rows() -> None:
    X, k, n_iter = large_table(), size(32, 3), 5
    ours = mapped(X, k, cp.EigenRatio, [128], n_iter)
    compare(ours, X, k, size(64, 4), {"plain": 1, "cpu": 1, "torch": 1}, n_iter)


def time_diagonal() -> None:
    X, k = large_table(), size(128, 8)
    ours = mapped(X, k, functools.partial(cp.Parsimonious.named, "VVI"), [np.inf], N_ITER)
    compare(ours, X, k, 1, {"plain": 1, "cpu": 1, "torch": 1}, diagonal=True)


@contextlib.contextmanager
def counted_calls() -> Iterator[dict[str, float]]:
    counts: dict[str, float] = collections.defaultdict(float)
    run = Call.run

    def counted(call: Call) -> Any:
        seconds, result = timed(lambda: jax.block_until_ready(run(call)))
        counts["calls"] += 1
        counts["seconds"] += seconds
        return result

    with mock.patch.object(Call, "run", counted):
        yield counts


def time_defaults() -> None:
    """The calls of the checks, alone on the card, and how much of their time is the host's."""
    for name, call in CALLS.items():
        first = timed(call)[0]
        with counted_calls() as counts:
            warm = timed(call)[0]
        times = {
            "first_call_with_any_cache": first,
            "warm": warm,
            "on_the_host": warm - counts["seconds"],
        }
        tell(name, **{what: rounded(t) for what, t in times.items()}, device_calls=counts["calls"])


PARTS: dict[str, Callable[[], None]] = {
    **{f"check-{name}": functools.partial(check_search, name) for name in CALLS},
    "check-large": check_large,
    "check-grid": check_grid,
    "check-gradient": check_gradient,
    "check-cache": check_cache,
    "load": load,
    "starts": time_starts,
    "grid": time_grid,
    "rows": time_rows,
    "diagonal": time_diagonal,
    "defaults": time_defaults,
}

if __name__ == "__main__":
    PARTS[sys.argv[1]]()
