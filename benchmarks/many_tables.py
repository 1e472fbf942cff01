"""`fit_many` beside a warm loop of `fit`: 300 tables of 80 to 200 rows, with 32 starts each."""

import argparse
import runpy
from typing import Any

import numpy as np
from common import ROOT, standardized, timed

import cpmbc_jax as cp

three_groups = runpy.run_path(str(ROOT / "examples" / "designs.py"))["three_groups"]
# The rows of a table, k and the model.
WORKLOADS: dict[str, tuple[Any, int, Any]] = {
    "design": (lambda n, rng: rng.permutation(three_groups(207, 4, rng)[0])[:n], 3, None),
    "design-ratio": (
        lambda n, rng: rng.permutation(three_groups(207, 4, rng)[0])[:n],
        3,
        cp.EigenRatio(128),
    ),
    "faithful": (lambda n, rng: rng.choice(FAITHFUL, n, replace=False), 2, None),
    "olive": (lambda n, rng: rng.choice(OLIVE, n, replace=False), 4, cp.EigenRatio(128)),
}
FAITHFUL, OLIVE = standardized("faithful"), standardized("olive")


def compare(name: str) -> None:
    (draw, k, model), rng = WORKLOADS[name], np.random.default_rng(0)
    tables = [draw(n, rng) for n in rng.integers(80, 201, 300)]
    first, _ = timed(lambda: cp.fit_many(tables, k, model, n_starts=32))
    batch, fits = timed(lambda: cp.fit_many(tables, k, model, n_starts=32), 2)
    cp.fit(tables[0], k, model, n_starts=32)
    loop, looped = timed(lambda: [cp.fit(table, k, model, n_starts=32) for table in tables])
    gains = np.array([a.log_likelihood - b.log_likelihood for a, b in zip(fits, looped)])
    print(
        f"{name}: {batch:.2f} s (first call {first:.0f} s), the loop {loop:.1f} s, "
        f"{loop / batch:.1f} times as long; the loop's likelihood is reached on "
        f"{np.mean(gains > -1e-3):.0%} and beaten on {np.mean(gains > 1e-3):.0%}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    for name in parser.parse_args().workloads:
        compare(name)
