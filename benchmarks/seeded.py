"""Record what seeded calls give on a dozen tables, or compare them with an earlier record.

A change that is meant to leave the answers alone is checked by writing a record before it, and
running with `--against` after it. Lines are printed only for the calls whose results have moved.
"""

import argparse
import json
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import standardized

import cpmbc_jax as cp


def simulated(n: int, seed: int, df: float = np.inf) -> np.ndarray:
    """Three groups in four columns."""
    rng = np.random.default_rng(seed)
    stretches = 1 if df == np.inf else np.sqrt(df / rng.chisquare(df, (n, 1)))
    return 3 * np.eye(4)[np.arange(n) % 3] + rng.normal(size=(n, 4)) * stretches / 2


def tables() -> dict[str, np.ndarray]:
    """Most have four columns, so that they share their kernels."""
    found = {name: cp.dataset(name)[0].to_numpy() for name in ("iris", "faithful", "olive")}
    rng, plain = np.random.default_rng(0), simulated(300, 1)
    return found | {
        "crabs": cp.dataset("crabs")[0].to_numpy()[:, :4],
        "acids": standardized("olive")[:, 2:6],
        "heavy": simulated(300, 2, df=3),
        "skewed": np.exp(simulated(300, 3)),
        "unequal": plain * np.c_[np.take([20, 1, 0.05], np.arange(300) % 3)],
        "counts": np.c_[plain[:, :2], rng.poisson(1.5, 300), rng.random(300) < 0.4],
        "outliers": np.r_[plain, rng.uniform(-9, 12, (20, 4))],
        "gaps": np.where(rng.random((300, 4)) < 0.03, np.nan, np.exp(plain).round(1) + 0.1),
        "large": np.exp(simulated(14_000, 4) / 2),
    }


# Each option, with the table that it is tried on.
OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "trim": ("outliers", {"trim": 0.06}),
    "noise": ("outliers", {"noise": True}),
    "missing": ("gaps", {"missing": "marginalize"}),
    "weights": ("iris", {"sample_weight": 1 + np.arange(150) % 3}),
    "equal": ("iris", {"fixed": {"weights": "equal"}}),
    "resolution": ("counts", {"resolution": [0, 0, 1, 1]}),
    "standardize": ("crabs", {"standardize": True}),
    "df": ("heavy", {"df": "auto"}),
    "transform": ("skewed", {"transform": "auto"}),
}


def calls() -> Iterator[tuple[str, Callable[[], Any]]]:
    def call(function: Any, name: str, *arguments: Any, **options: Any) -> Callable[[], Any]:
        X = [data[name][i::3] for i in range(3)] if function is cp.fit_many else data[name]
        return lambda: function(X, *arguments, **options)

    data = tables()
    for name in data.keys() - {"gaps"}:
        yield f"fit {name}", call(cp.fit, name, 6 if name in ("olive", "acids") else 3)
        yield f"select {name}", call(cp.select, name, 7 if name != "large" else 4)
        yield f"cluster {name}", call(cp.cluster, name, 8 if name != "large" else 4)
    for label, (name, options) in OPTIONS.items():
        yield f"fit {label}=", call(cp.fit, name, 3, n_starts=200, **options)
        yield f"select {label}=", call(cp.select, name, 4, n_starts=200, **options)
        yield f"cluster {label}=", call(cp.cluster, name, 4, n_starts=200, **options)
    for name, options in (("unequal", {}), ("counts", {}), OPTIONS["trim"], OPTIONS["df"]):
        yield f"fit_many {name}", call(cp.fit_many, name, 3, n_starts=16, **options)
    for name in ("iris", "acids"):
        yield f"fit {name} explicit", call(cp.fit, name, 5, cp.EigenRatio(128))
        yield f"sweep {name}", call(cp.sweep, name, 4, ["EEE", "VEV", "VVI"])
        yield f"select {name} ratio", call(cp.select, name, 4, family="eigenratio", n_starts=64)
        yield f"select {name} capped", call(cp.select, name, 4, c_max=128, criterion="icl")
    yield "fit init=", call(cp.fit, "unequal", 3, init=np.arange(300) % 3)
    yield "fit search=", call(cp.fit, "iris", 3, search="exhaustive", n_starts=32)


def described(result: Any) -> dict[str, Any]:
    """The models and their k, the sum of their BICs, and the sizes of the groups."""
    fits = result if isinstance(result, list) else [getattr(result, "best", result)]
    kinds = ("t" * (f.df < np.inf) + "p" * (f.powers is not None) for f in fits)
    return {
        "models": [f"{f.model.name} {f.k} {kind}".strip() for f, kind in zip(fits, kinds)],
        "bic": round(sum(f.bic for f in fits), 2),
        "sizes": [np.bincount(f.labels + 1).tolist() for f in fits],
        "rounded": [f.resolution is not None for f in fits],
    }


def recorded(pattern: str) -> Iterator[tuple[str, dict[str, Any], float]]:
    for name, call in sorted(calls()):
        if re.search(pattern, name):
            start = time.process_time()
            yield name, described(call()), time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="the file to write the record to")
    parser.add_argument("--against", type=Path, help="an earlier record")
    parser.add_argument("--only", default="", help="a pattern for the names of the calls")
    arguments = parser.parse_args()
    earlier, record = json.loads(arguments.against.read_text()) if arguments.against else {}, {}
    for name, result, seconds in recorded(arguments.only):
        record[name], old = {"result": result, "seconds": round(seconds, 2)}, earlier.get(name, {})
        if result != old.get("result"):
            print(f"{name}: {old.get('result', 'new')} -> {result}", flush=True)
    if arguments.out:
        arguments.out.write_text(json.dumps(record, indent=1))
    totals = [sum(r[n]["seconds"] for n in record if n in r) for r in (record, earlier)]
    print(f"{len(record)} calls in {totals[0]:.0f} CPU seconds; the record took {totals[1]:.0f}")
