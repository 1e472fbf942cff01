"""Equal work beside scikit-learn and gmmx: 20 iterations of every start.

It runs on whatever device JAX finds. Peers run fewer starts and are compared per start.
"""

import argparse
import importlib.util
import json
from pathlib import Path
from typing import Any

import numpy as np
from common import ROOT, in_fresh_process, peak_gigabytes, timed, workload

import cpmbc_jax as cp

ITERATIONS = 20
PEER_STARTS = {"small": 50, "olive": 25, "large": 1}
MODELS = {
    "EigenRatio(128)": lambda: cp.EigenRatio(128),
    "Parsimonious(8,16,2,V)": lambda: cp.Parsimonious(8, 16, 2, "V"),
    "Parsimonious(8,16,2,E)": lambda: cp.Parsimonious(8, 16, 2, "E"),
}


def ours(name: str, model: str, dtype: str) -> dict[str, float]:
    X, k, n_starts = workload(name)
    options = {"search": "exhaustive", "max_iter": ITERATIONS, "tol": 0, "dtype": dtype}

    def call() -> Any:
        return cp.fit(X, k, MODELS[model](), n_starts=n_starts, **options)

    first, _ = timed(call)
    return {
        "first": first,
        "warm": timed(call, 1 if name == "large" else 3)[0],
        "peak": peak_gigabytes(),
    }


def scikit_learn(name: str) -> float:
    """Seconds for one start, at the better of 1 and 2 threads."""
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    (X, k, _), starts, times = workload(name), PEER_STARTS[name], []
    options = {"max_iter": ITERATIONS, "tol": 0, "init_params": "random_from_data"}
    peer = GaussianMixture(k, n_init=starts, random_state=0, **options)
    for threads in (1, 2):
        with threadpool_limits(threads):
            times.append(timed(lambda: peer.fit(X), 2)[0])
    return min(times) / starts


def gmmx(name: str) -> dict[str, float]:
    """Seconds for one start, warm, from random rows as means. It accepts only float32."""
    from gmmx import EMFitter, GaussianMixtureModelJax

    (X, k, _), rng = workload(name), np.random.default_rng(0)
    X = X.astype(np.float32)
    covariances = np.tile(np.cov(X.T), (k, 1, 1)).astype(np.float32)
    fitter = EMFitter(max_iter=ITERATIONS, tol=0.0)

    def call() -> int:
        start = GaussianMixtureModelJax.from_squeezed(
            X[rng.choice(len(X), k)], covariances, np.full(k, 1 / k, np.float32)
        )
        return int(fitter.fit(x=X, gmm=start).n_iter)

    call()
    seconds, iterations = timed(lambda: sum(call() for _ in range(PEER_STARTS[name])))
    return {"per_start": seconds / iterations * ITERATIONS}


def product_rate(dtype: str) -> dict[str, Any]:
    """Operations a second in a large matrix product, by JAX or NumPy, whichever is faster."""
    import jax

    a = np.ones((2000, 2000), dtype)
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        b = jax.device_put(a)
        seconds = min(timed(lambda: (b @ b).block_until_ready(), 4)[0], timed(lambda: a @ a, 4)[0])
    return {"rate": 2 * len(a) ** 3 / seconds, "where": f"JAX {jax.__version__}, {jax.devices()}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=PEER_STARTS, default=list(PEER_STARTS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--other", type=Path, help="another checkout, to take turns with")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        job = {"ours": ours, "gmmx": gmmx, "rate": product_rate}[arguments.child[0]]
        print(json.dumps(job(*arguments.child[1:])))
        return
    machine = in_fresh_process(__file__, "rate", arguments.dtype)
    print(f"{machine['where']}; matrix products at {machine['rate'] / 1e9:.0f} GFLOP/s")
    for name in arguments.workloads:
        (X, k, n_starts), peers = workload(name), {"scikit-learn": scikit_learn(name)}
        if importlib.util.find_spec("gmmx"):
            peers["gmmx (float32)"] = in_fresh_process(__file__, "gmmx", name)["per_start"]
        print(f"\n{name}: " + ", ".join(f"{p} {1e3 * t:.1f} ms a start" for p, t in peers.items()))
        # Two products with (p + 1)(p + 2) / 2 features, for each row, component and iteration.
        operations = 2 * len(X) * k * (X.shape[1] + 1) * (X.shape[1] + 2) * ITERATIONS * n_starts
        for model in arguments.models:
            found = in_fresh_process(__file__, "ours", name, model, arguments.dtype)
            ratios = ", ".join(f"{t * n_starts / found['warm']:.1f}x {p}" for p, t in peers.items())
            print(
                f"  {model:<23} {ratios}; warm {found['warm']:.2f} s, "
                f"first {found['first']:.1f} s, "
                f"{found['peak']:.2f} GB, {operations / found['warm'] / machine['rate']:.0%} "
                "of the product rate",
                flush=True,
            )
            if arguments.other:
                job = (__file__, "ours", name, model, arguments.dtype)
                turns = (arguments.other, ROOT, arguments.other)
                times = [in_fresh_process(*job, checkout=one)["warm"] for one in turns]
                ratio = min(times[::2]) / min(found["warm"], times[1])
                print(f"  {'':<23} {ratio:.2f}x the other checkout", flush=True)


if __name__ == "__main__":
    main()
