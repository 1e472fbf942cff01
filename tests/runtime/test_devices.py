import os
import re
import socket
import subprocess
import sys
import types

import pytest
from oracles import IRIS, ROOT

import cpmbc_jax as cp
from cpmbc_jax._runtime import devices

RATIO = cp.EigenRatio(128)


def test_tiles_follow_the_device_and_the_budget():
    def tiling(platform, budget=None, count=1, by_rows=False):
        device = types.SimpleNamespace(
            platform=platform, memory_stats=lambda: {"bytes_limit": 16 << 30}
        )
        placement = devices.Placement((device,) * count, by_rows)
        return devices.choose_tiling(placement, (6144, 9, 8), True, False, False, budget)

    assert tiling("gpu").lanes >= 16 * tiling("cpu").lanes
    assert tiling("gpu", 64 << 20).lanes < tiling("gpu").lanes
    assert tiling("cpu", 1).lanes == 1
    assert tiling("cpu", count=4).lanes == 4 * tiling("cpu").lanes
    assert tiling("cpu", count=4, by_rows=True).rows == 4 * tiling("cpu").rows
    assert devices.float64_devices([types.SimpleNamespace(platform="tpu")])[0].platform == "cpu"


def printed_values(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return [float(value) for value in re.findall(r"-\d+\.\d{6,}", done.stdout)]


FOUR_DEVICES = """
import jax, cpmbc_jax as cp
assert jax.device_count() == 4
for sharding, trim in (("starts", 0), ("rows", 0.1)):
    options = dict(n_starts=64, sharding=sharding, trim=trim)
    print(cp.fit(cp.dataset("iris")[0], 3, cp.EigenRatio(128), **options).log_likelihood)
"""


def test_four_devices_give_the_single_device_optimum():
    expected = [cp.fit(IRIS, 3, RATIO, n_starts=64, trim=trim).log_likelihood for trim in (0, 0.1)]
    assert printed_values("-c", FOUR_DEVICES, JAX_NUM_CPU_DEVICES="4") == pytest.approx(
        expected, abs=1e-5
    )


def test_two_processes_give_the_single_device_optimum():
    expected = cp.fit(IRIS, 3, RATIO, n_starts=64).log_likelihood
    assert printed_values(ROOT / "examples" / "two_processes.py") == pytest.approx(
        [expected] * 4, abs=1e-5
    )


LOSES_A_PROCESS = """
import os, sys, jax, cpmbc_jax as cp
rank, address = int(sys.argv[1]), sys.argv[2]
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, heartbeat_timeout_seconds=10
)
X, model = cp.dataset("iris")[0], cp.EigenRatio(128)
try:
    cp.fit(X, 3, model, seed=rank)
except ValueError as error:
    print(error, flush=True)
cp.fit(X, 3, model, progress=lambda stage, _: rank and "racing" in stage and os._exit(9))
"""


def test_processes_that_disagree_or_are_lost_end_with_an_error():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = ([sys.executable, "-c", LOSES_A_PROCESS, rank, address] for rank in "01")
    processes = [subprocess.Popen(c, stdout=subprocess.PIPE, text=True) for c in commands]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("different data or options" in output for output in outputs)
    assert processes[0].returncode != 0
    assert processes[1].returncode == 9
