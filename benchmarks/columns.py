"""Run a default `fit` in a new process for each number of columns, as a check on the compiler.

Each table has three round groups that lie far apart. The exit status is 1 if any process crashes
or misses them.
"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
from common import timed

_FIT = """import sys, numpy as np, cpmbc_jax as cp
p, rng = int(sys.argv[1]), np.random.default_rng(1)
groups, means = rng.integers(0, 3, 600), 2 * rng.normal(size=(3, p))
means[:, 0] = -10, 0, 10
fit = cp.fit(means[groups] + rng.normal(size=(600, p)), 3)
sys.exit(0 if fit.converged and fit.compare(groups).ari > 0.99 else "the groups were missed")"""


def is_right(p: int) -> bool:
    command, environment = [sys.executable, "-c", _FIT, str(p)], {"CPMBC_CACHE_DIR": "off"}
    seconds, done = timed(lambda: subprocess.run(command, env=os.environ | environment))
    print(f"p = {p}: status {done.returncode} after {seconds:.0f} s", flush=True)
    return not done.returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=80, help="the largest number of columns")
    parser.add_argument("--step", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="the processes that run at a time")
    arguments = parser.parse_args()
    widths = range(arguments.step, arguments.most + 1, arguments.step)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        failed = [p for p, right in zip(widths, pool.map(is_right, widths)) if not right]
    print(f"JAX {jax.__version__}: {len(widths) - len(failed)} of {len(widths)} are right")
    sys.exit(f"failed for p in {failed}" if failed else 0)
