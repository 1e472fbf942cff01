import operator
import os
import re
import socket
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from oracles import IRIS, ROOT

import cpmbc_jax as cp
from cpmbc_jax._data.options import Options
from cpmbc_jax._numerics.batching import Target
from cpmbc_jax._runtime import compilation, devices

RATIO = cp.EigenRatio(128)


def test_tiles_follow_the_device_and_the_budget():
    def placement(platform, count=1, by_rows=False):
        device = types.SimpleNamespace(
            platform=platform, memory_stats=lambda: {"bytes_limit": 16 << 30}
        )
        return devices.Placement((device,) * count, by_rows)

    def tiling(budget=None, **where):
        shape = (6144, 9, 8)
        return devices.choose_tiling(placement("cpu", **where), shape, True, False, False, budget)

    def lanes_on_a_gpu(budget=None):
        return Target(True, devices.memory_budget(placement("gpu"), budget)).width(32, 1 << 18)

    assert lanes_on_a_gpu() >= 16 * tiling().lanes
    assert lanes_on_a_gpu(64 << 20) < lanes_on_a_gpu()
    assert tiling(1).lanes == 1
    assert tiling(count=4).lanes == 4 * tiling().lanes
    assert tiling(count=4, by_rows=True).rows == 4 * tiling().rows
    assert devices.float64_devices([types.SimpleNamespace(platform="tpu")])[0].platform == "cpu"


@pytest.mark.parametrize("statistics", [None, {}, {"bytes_limit": 0}, {"bytes_limit": None}])
def test_a_memory_limit_of_zero_or_none_is_unknown(statistics):
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    assert devices.most_candidates(devices.Placement((card,)), Options(), 7, 81) >= 4096


def test_a_tpu_without_the_hosts_cpu_is_refused_before_any_work(monkeypatch):
    def only_a_tpu(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_a_tpu)
    tpu = [types.SimpleNamespace(platform="tpu", process_index=0)]
    for call in (cp.fit, lambda X, *rest, **options: cp.fit_many([X], *rest, **options)):
        with pytest.raises(ValueError, match="set JAX_PLATFORMS=tpu,cpu"):
            call(IRIS, 3, RATIO, devices=tpu)


def test_devices_by_name():
    assert (
        devices.chosen_devices("cpu") == devices.chosen_devices(["cpu:0"]) == (*jax.devices("cpu"),)
    )
    for name in ("cpu:7", "abacus"):
        with pytest.raises(ValueError, match=f"no device '{name}'; choose from [a-z]+:0"):
            cp.fit(IRIS, 3, devices=name)


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(compilation.CPU_OPTIONS, "xla_no_such_option", True)
    place = devices.Placement(tuple(jax.devices()))
    assert compilation.Call(place, "float32", operator.mul, 2, (np.float32(3),)).run() == 6


def on_the_cpu(**environment):
    """For a process that simulates its devices, wherever the tests themselves run."""
    return os.environ | {"JAX_PLATFORMS": "cpu", "CPMBC_PLAN": ""} | environment


def printed_values(*arguments, **environment):
    command, environment = [sys.executable, *map(str, arguments)], on_the_cpu(**environment)
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return [float(value) for value in re.findall(r"-\d+\.\d{6,}", done.stdout)]


FORTY_COLUMNS = """
import numpy as np, cpmbc_jax as cp
rng = np.random.default_rng(1)
groups = rng.integers(0, 3, 600)
fit = cp.fit(2 * rng.normal(size=(3, 40))[groups] + rng.normal(size=(600, 40)), 3)
print(f"{-fit.compare(groups).ari:.6f}")
"""


@pytest.mark.slow
def test_forty_columns_compile_as_users_compile_them():
    """The older emitters of jaxlib 0.9.2 crash LLVM's optimizer on this shape."""
    assert printed_values("-c", FORTY_COLUMNS, XLA_FLAGS="", CPMBC_CACHE_DIR="off") == [-1]


FOUR_DEVICES = """
import jax, cpmbc_jax as cp
assert jax.device_count() == 4
for sharding, trim in (("starts", 0), ("rows", 0.1)):
    options = dict(n_starts=64, sharding=sharding, trim=trim)
    print(cp.fit(cp.dataset("iris")[0], 3, cp.EigenRatio(128), **options).log_likelihood)
"""


@pytest.mark.slow
def test_four_devices_give_the_single_device_optimum():
    expected = [cp.fit(IRIS, 3, RATIO, n_starts=64, trim=trim).log_likelihood for trim in (0, 0.1)]
    assert printed_values("-c", FOUR_DEVICES, JAX_NUM_CPU_DEVICES="4") == pytest.approx(
        expected, abs=1e-5
    )


@pytest.fixture(scope="module")
def cluster_cache(tmp_path_factory):
    """Settings under which JAX keeps all that it compiles, for one cluster after another."""
    return {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cluster")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }


@pytest.mark.slow
def test_two_processes_give_the_single_device_optimum(cluster_cache):
    expected = cp.fit(IRIS, 3, RATIO, n_starts=64).log_likelihood
    found = printed_values(ROOT / "examples" / "two_processes.py", **cluster_cache)
    assert found == pytest.approx([expected] * 4, abs=1e-5)
    # The next cluster would hang on a kernel that only its first process can load.
    kept = os.listdir(cluster_cache["JAX_COMPILATION_CACHE_DIR"])
    assert not [name for name in kept if "run_tile" in name or "identity" in name]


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
lose = lambda stage, _: rank and "improving" in stage and os._exit(9)
cp.fit(X, 3, model, n_starts=64, progress=lose)
"""


@pytest.mark.slow
def test_processes_that_disagree_or_are_lost_end_with_an_error(cluster_cache):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = ([sys.executable, "-c", LOSES_A_PROCESS, rank, address] for rank in "01")
    environment = on_the_cpu(**cluster_cache)
    processes = [
        subprocess.Popen(c, stdout=subprocess.PIPE, text=True, env=environment) for c in commands
    ]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert all("different data or options" in output for output in outputs)
    assert processes[0].returncode != 0
    assert processes[1].returncode == 9


FOUR_ACCELERATORS = """
import jax, cpmbc_jax as cp
from cpmbc_jax._runtime import devices
from cpmbc_jax._runtime.compilation import Call
used, run, X = set(), Call.run, cp.dataset("iris")[0]
Call.run = lambda call: used.add(call.placement) or run(call)
for sharding in ("starts", "rows"):
    print(cp.fit(X, 3, cp.EigenRatio(128), n_starts=64, trim=0.1, sharding=sharding).log_likelihood)
assert {(len(place.devices), place.by_rows) for place in used} == {(4, False), (4, True)}
used.clear()
# As a TPU does, one device screens and another finishes.
devices.float64_devices = lambda _: (jax.devices()[3],)
with jax.default_device(jax.devices()[2]):
    print(cp.fit(X, 3, cp.EigenRatio(128), n_starts=256, trim=0.1).log_likelihood)
assert {place.devices for place in used} == {(jax.devices()[2],), (jax.devices()[3],)}
"""


@pytest.mark.slow
def test_the_accelerators_plan_on_four_devices_and_the_default_one():
    expected = cp.fit(IRIS, 3, RATIO, trim=0.1).log_likelihood
    environment = {"JAX_NUM_CPU_DEVICES": "4", "CPMBC_PLAN": "accelerator"}
    found = printed_values("-c", FOUR_ACCELERATORS, **environment)
    assert found == pytest.approx([expected] * 3, abs=1e-5)
