"""Check the package on a GPU against float64 on the CPU, and then time it beside its peers.

It runs from a checkout, with nothing installed but the package's numerical dependencies. Each part
is a process with a time limit, and each result is printed and saved as soon as it is known. The
exit status is 1 if any part failed. Without a card, the same code runs on the CPU at small sizes
with an accelerator's branches.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
# Each part's time limit on a card, in seconds. The checks mostly compile, and run side by side.
CHECKS = {
    "check-cluster": 240,
    "check-select": 240,
    "check-fit": 240,
    "check-large": 240,
    "check-grid": 120,
    "check-gradient": 120,
    "check-cache": 120,
}
TIMINGS = {"starts": 120, "grid": 80, "rows": 80, "diagonal": 60, "defaults": 80}
LIMITS = CHECKS | TIMINGS
# The limits on a CPU are this many times as long.
_WITHOUT_A_CARD = 4
# What stops each part that has begun.
_running: dict[str, Callable[[], None]] = {}
_DESCRIBE = """import json, os, jax
devices = jax.devices()
print(json.dumps({"platform": devices[0].platform, "device": devices[0].device_kind,
    "devices": len(devices), "cores": os.cpu_count(), "jax": jax.__version__}))"""


class Log:
    """Prints each record, and appends it to a file as a line of JSON."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self._lock = path, threading.Lock()

    def add(self, part: str, what: str, **figures: object) -> None:
        def shown(value: object) -> str:
            return f"{value:.7g}" if isinstance(value, float) else str(value)

        text = ", ".join(f"{name.replace('_', ' ')} {shown(v)}" for name, v in figures.items())
        with self._lock, self.path.open("a") as file:
            print(f"[{part}] {what}{': ' * bool(text)}{text}", flush=True)
            file.write(json.dumps({"part": part, "what": what, **figures}) + "\n")


def run_part(part: str, limit: float, environment: dict[str, str], log: Log) -> bool:
    """Whether the part ended in time and without a fault. Its errors go to standard error."""
    command, start = [sys.executable, str(HERE / "gpu_parts.py"), part], time.monotonic()
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:

        def stop() -> None:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)

        timer = threading.Timer(limit, stop)
        timer.start()
        _running[part] = stop
        try:
            for line in process.stdout or ():
                log.add(part, **(json.loads(line) if line[:2] == '{"' else {"what": line.strip()}))
            process.wait()
        finally:
            timer.cancel()
            stop()
    seconds = round(time.monotonic() - start, 1)
    if not process.returncode:
        log.add(part, "passed", seconds=seconds)
    elif seconds >= limit:
        log.add(part, f"FAILED at its limit of {limit:g} s, which --limit raises")
    else:
        log.add(part, "FAILED", status=process.returncode, seconds=seconds)
    return not process.returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=LIMITS, default=list(LIMITS))
    parser.add_argument("--limit", type=float, help="the seconds that each part may take")
    parser.add_argument("--out", type=Path, default=HERE.parent / "build" / "gpu.jsonl")
    parser.add_argument("--cache", type=Path, help="a folder of kernels to keep between runs")
    parser.add_argument("--full", action="store_true", help="the full sizes, even without a card")
    arguments, start = parser.parse_args(), time.monotonic()
    log = Log(arguments.out)
    paths = filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")])
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # several processes share the card
        "SCIPY_ARRAY_API": "1",  # scikit-learn needs it for torch
        "TF_CPP_MIN_LOG_LEVEL": "2",
    }
    described = subprocess.check_output([sys.executable, "-c", _DESCRIBE], env=environment)
    machine = json.loads(described.splitlines()[-1])
    log.add("machine", time.strftime("%Y-%m-%d %H:%M"), **machine)
    if not (has_card := machine["platform"] != "cpu"):
        environment["CPMBC_PLAN"] = "accelerator"
        # On a busy machine, the threads of BLAS made the plain EM a hundred times slower.
        environment.setdefault("OPENBLAS_NUM_THREADS", "1")
        log.add("machine", "JAX finds no card. This run is a rehearsal, and its times mean nothing")
    environment["BENCHMARK_SIZE"] = "full" if has_card or arguments.full else "small"

    def run(part: str) -> bool:
        limit = arguments.limit or LIMITS[part] * (1 if has_card else _WITHOUT_A_CARD)
        return run_part(part, limit, environment, log)

    checks, timings = ([p for p in kind if p in arguments.parts] for kind in (CHECKS, TIMINGS))
    with tempfile.TemporaryDirectory() as folder:
        environment["CPMBC_CACHE_DIR"] = str(arguments.cache or folder)
        pool = ThreadPoolExecutor(max(machine["cores"] // 2, 2))
        try:
            passed = dict(zip(checks, pool.map(run, checks))) | {p: run(p) for p in timings}
        finally:  # an interrupt does not reach the parts, which have process groups of their own
            pool.shutdown(wait=False, cancel_futures=True)
            for stop in list(_running.values()):
                stop()
    failed = [part for part, good in passed.items() if not good]
    verdict = f"FAILED: {', '.join(failed)}" if failed else "all parts passed"
    log.add("end", verdict, seconds=round(time.monotonic() - start), saved_in=str(log.path))
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
