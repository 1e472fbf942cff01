"""Default `fit` and `select` beside those of another checkout. The output is Markdown.

Each figure is from a new process with no cache, and the two checkouts take turns. A warm time is
the mean over several seeds, since the length of a search depends on its luck. Tables beyond olive
and 100,000 simulated rows are CSV files, whose last column is left out.
"""

import argparse
import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, five_gaussians, in_fresh_process, timed

import cpmbc_jax as cp


def child(task: str, table: str, n_seeds: str) -> None:
    if table == "100,000 rows":
        X, k = five_gaussians(100_000), 5
    else:
        X, k = cp.dataset(table)[0] if table == "olive" else pd.read_csv(table).iloc[:, :-1], 7

    def call(seed: int) -> float:
        return (cp.fit(X, k, seed=seed) if task == "fit" else cp.select(X, seed=seed).best).bic

    first = timed(functools.partial(call, 0))[0]
    runs = [timed(functools.partial(call, seed)) for seed in range(int(n_seeds))]
    print(json.dumps(dict(zip(("first", "warm", "bic"), (first, *np.mean(runs, 0))))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("tables", nargs="*", default=["olive", "100,000 rows"])
    parser.add_argument("--tasks", nargs="+", default=["fit", "select"])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return child(str(arguments.other), *arguments.tables)
    print("| | warm | the other's | first call | the other's | mean BIC less the other's |")
    print("|---" * 6 + "|")
    for table in arguments.tables:
        for task in arguments.tasks:
            call = functools.partial(in_fresh_process, __file__, task, table, arguments.seeds)
            found = [call(checkout=checkout) for checkout in (ROOT, arguments.other)]
            times = " | ".join(f"{one[w]:.1f} s" for w in ("warm", "first") for one in found)
            gap = found[0]["bic"] - found[1]["bic"]
            print(f"| `{task}`, {Path(table).stem} | {times} | {gap:.0f} |", flush=True)


if __name__ == "__main__":
    main()
