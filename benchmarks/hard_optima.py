"""The part `hard` of `optima.py`: how far `fit` ends below the best known log-likelihoods.

Each problem runs in a process with one core, and its times are the CPU seconds of warm calls. A
value above the best known one is written to `best_known.json`.
"""

import json
import os
import queue
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import ROOT
from hard_problems import PROBLEMS, Simulated

import cpmbc_jax as cp

BEST_KNOWN = Path(__file__).with_name("best_known.json")
# The number of starts and the plan. Another checkout runs those with the default number of starts.
RUNS = {"default": (1000, ""), "8000": (8000, ""), "accelerator": (1000, "accelerator")}


def fits(index: int, folder: Path, n_starts: int, n_seeds: int) -> list[tuple[float, float]]:
    """The log-likelihood and the time from each seed."""
    problem, found = PROBLEMS[index], []
    arguments = (problem.rows(folder), problem.k, problem.model)
    cp.fit(*arguments, n_starts=1000, max_iter=1)  # compiles
    for seed in range(n_seeds):
        start = time.process_time()
        value = cp.fit(*arguments, n_starts=n_starts, seed=seed).log_likelihood
        found.append((value, time.process_time() - start))
    return found


def compare(folder: Path | None, other: Path | None, runs: list[str], n_seeds: int) -> None:
    columns = [(run, ROOT) for run in runs]
    columns += [(run, other) for run in runs if other and RUNS[run][0] == 1000]
    chosen = [i for i, one in enumerate(PROBLEMS) if folder or isinstance(one.source, Simulated)]
    cores: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in os.sched_getaffinity(0):
        cores.put(core)

    def in_a_process(index: int, run: str, checkout: Path) -> np.ndarray:
        (n_starts, plan), core = RUNS[run], cores.get()
        command = [sys.executable, __file__, *map(str, (index, folder, n_starts, n_seeds))]
        environment = os.environ | {"PYTHONPATH": str(checkout), "CPMBC_PLAN": plan}
        try:
            text = subprocess.check_output(["taskset", "-c", str(core), *command], env=environment)
        finally:
            cores.put(core)
        return np.array(json.loads(text))

    print(
        "mean gap (seconds):",
        *(run + " of the other" * (at != ROOT) for run, at in columns),
        sep=" | ",
    )
    rows: dict[bool, list] = {False: [], True: []}
    with ThreadPoolExecutor(cores.qsize()) as pool:
        tasks = [[pool.submit(in_a_process, i, *column) for column in columns] for i in chosen]
        for problem, own in zip((PROBLEMS[i] for i in chosen), tasks):
            values, times = np.moveaxis([task.result() for task in own], 2, 0)
            best = best_known(problem.name, values.max())
            rows[problem.set_aside].append((best - values.mean(1), times.mean(1)))
            show(problem.name + " (set aside)" * problem.set_aside, *rows[problem.set_aside][-1])
    show("mean", *np.mean(rows[False], 0))
    show("mean of those set aside", *np.mean(rows[True], 0))


def best_known(name: str, found: float) -> float:
    known = json.loads(BEST_KNOWN.read_text())
    if found > known.get(name, -np.inf) + 0.01:
        known[name] = round(found, 2)
        BEST_KNOWN.write_text(json.dumps(known, indent=1) + "\n")
    return max(known[name], found)


def show(name: str, gaps: np.ndarray, times: np.ndarray) -> None:
    print(name, *(f"{gap:.2f} ({s:.1f})" for gap, s in zip(gaps, times)), sep=" | ", flush=True)


if __name__ == "__main__":
    index, folder, n_starts, n_seeds = sys.argv[1:]
    print(json.dumps(fits(int(index), Path(folder), int(n_starts), int(n_seeds))))
