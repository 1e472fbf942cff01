"""Compile the kernels for NVIDIA H100s on a machine that has none, and count what they would do.

Nothing is run on a card. It needs the CUDA plugin, which `.ci/cuda-env` installs in an environment
of its own. `h100.txtpb` holds the card's published limits. The counts are for one iteration.
Exceeding a limit on the launches, the bytes or the waits is an error.
"""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "CPMBC_PLAN": "accelerator"}
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

import jax
import numpy as np
from common import standardized, timed
from cuda_counts import Program
from jax.experimental import topologies

import cpmbc_jax as cp
from cpmbc_jax._ecm.expectation import Scheme, centred_lanes, common_coordinates
from cpmbc_jax._ecm.loop import STRIDE
from cpmbc_jax._ecm.state import to_components
from cpmbc_jax._numerics import batching
from cpmbc_jax._numerics.lanes import lanes_last
from cpmbc_jax._runtime.compilation import Call
from cpmbc_jax._runtime.device_kernel import run_step

BUDGET = 63 * 10**9 // 8  # an eighth of what JAX takes of an 80 GB card
MOST_LAUNCHES, MOST_GRID_GB, MOST_WAITS = 130, 20, 2
X = cp.dataset("olive")[0]
GAPS = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)
RATIO = [cp.EigenRatio(128)]
# The options that change the E-step, each on one card.
OPTIONS = {"missing": "marginalize", "trim": 0.1, "noise": True}
# The models of a search, and its options on four cards.
FAMILIES = {
    "default": ([None], {}),
    "all 14": (list(cp.CLASSICAL_NAMES), {}),
    "EigenRatio": (RATIO, {"trim": 0.1, "sharding": "rows"}),
    "GroupedCPC": ([cp.GroupedCPC(2)], {"likelihood": "classification"}),
    "GroupedProportional": ([cp.GroupedProportional(2)], {}),
}


class Reached(Exception):
    """Carries a call out of the search, which then goes no further."""


def first_kernel(models: list[Any], **options: Any) -> Call:
    run = Call.run

    def stop(call: Call) -> Any:
        if call.function is run_step:
            raise Reached(call)
        return run(call)

    with mock.patch.object(Call, "run", stop):
        try:
            cp.sweep(
                GAPS if "missing" in options else X, 7, models, memory_budget=BUDGET, **options
            )
        except Reached as reached:
            return reached.args[0]
    raise AssertionError("the search called no kernel")


def h100s(count: int) -> tuple[Any, ...]:
    limits = Path(__file__).with_name("h100.txtpb").read_text()
    if jax.__version_info__ < (0, 10):  # its description of a card has no versions
        limits = re.sub(r"(driver|runtime)_version.*", "", limits)
    layout = {"target_config": limits, "topology": f"1x1x{count}"}
    return tuple(topologies.get_topology_desc("h100", "cuda", **layout).devices)


def show(name: str, found: dict[str, float]) -> None:
    figures = (f"{what} {round(value, 2):g}" for what, value in found.items())
    print(f"{name}: {', '.join(figures)}", flush=True)


def search(name: str, models: list[Any], count: int, **options: Any) -> float:
    """Compile both kernels of a search, and return the launches of the screening."""
    options, found = options | {"devices": jax.devices()[:count]}, {}
    for part, init in (("screening", None), ("finishing", np.arange(len(X)) % 7)):
        call = first_kernel(models, init=init, **options)
        call = call._replace(placement=call.placement._replace(devices=h100s(count)))
        found[f"{part} seconds"], compiled = timed(call.compile)
        found[f"{part} memory in GB"] = compiled.memory_analysis().temp_size_in_bytes / 1e9
        if part == "screening":
            # A loop of unknown length is an error. Each stride asks whether any lane still moves.
            work = Program(compiled.as_text()).iteration(turns=1000)
            found |= {"launches": work.launches, "GB moved": work.bytes / 1e9}
            found["waits"] = work.waits + 1 / STRIDE
    show(name, found)
    assert found["waits"] <= MOST_WAITS
    return found["launches"]


def compiled_grid(n: int, k: int, p: int, n_starts: int, n_constants: int) -> tuple[float, Any]:
    """`solve` over starts and constants, in float32."""

    def best(X: Any, starts: Any, constants: Any) -> Any:
        def one(start: Any, c: Any) -> Any:
            return cp.solve(X, start, cp.EigenRatio(c))[1].log_likelihood

        return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(starts, constants).max(1)

    place = jax.sharding.NamedSharding(
        jax.sharding.Mesh(h100s(1), "d"), jax.sharding.PartitionSpec()
    )

    def array(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, "float32", sharding=place)

    starts = cp.Mixture(*(array(n_starts, k, *[p] * m) for m in (0, 1, 0, 1, 2)))
    with mock.patch.object(batching, "accelerator_budget", lambda: BUDGET):
        return timed(lambda: jax.jit(best).lower(array(n, p), starts, array(n_constants)).compile())


def cancelling_share(rows: np.ndarray, n_iter: int) -> float:
    """Of 1,000 starts under `EigenRatio(128)`, run on the CPU: those that need the centred form."""
    rows = rows.astype("float32")
    starts = cp.random_starts(jax.random.key(0), rows, 7, 1000)
    mixtures = jax.vmap(lambda one: cp.solve(rows, one, RATIO[0], max_iter=n_iter)[0])(starts)
    lanes = lanes_last(to_components(mixtures))
    return float(common_coordinates(lanes, Scheme(form="either"), True)[2].mean())


def grid() -> None:
    seconds, compiled = compiled_grid(len(X), 7, 8, 1000, 64)
    program, memory = Program(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes
    show("1,000 starts × 64 constants", {"seconds": seconds, "memory in GB": memory / 1e9})
    assert memory <= BUDGET
    width = batching.Target().lanes
    for name, rows in (("raw", X.to_numpy()), ("standardized", standardized("olive"))):
        for n_iter in (12, 200):
            share = cancelling_share(rows, n_iter)
            turns = math.ceil(share * width / centred_lanes(width))
            work = program.iteration(turns).times(math.ceil(64_000 / width))
            found = {"% of lanes centred": 100 * share, "launches": work.launches}
            found |= {"GB moved": work.bytes / 1e9, "waits": work.waits}
            show(f"  {name} olive at c = 128, after {n_iter} iterations", found)
            assert found["GB moved"] <= MOST_GRID_GB


def large() -> None:
    seconds, compiled = compiled_grid(10**6, 32, 32, 64, 1)
    program, memory = Program(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes
    show("64 starts on 1e6 × 32, k = 32", {"seconds": seconds, "memory in GB": memory / 1e9})
    assert memory <= BUDGET
    for turns in (0, 1):
        work = program.iteration(turns)
        name = f"  with {turns * centred_lanes(64)} lanes centred"
        show(name, {"launches": work.launches, "GB moved": work.bytes / 1e9})


def fit() -> None:
    assert search("fit with 4,000 starts", [None], 1, n_starts=4000) <= MOST_LAUNCHES


def options() -> None:
    for name, value in OPTIONS.items():
        search(name, RATIO, 1, **{name: value})
    search("df and transform", RATIO, 1, df=4, transform=0.5, resolution=0.01)


def families() -> None:
    for family, (models, on_four) in FAMILIES.items():
        search(f"{family} on 4", models, 4, **on_four)


PARTS = {part.__name__: part for part in (fit, grid, large, options, families)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    print(f"Compiled with JAX {jax.__version__}, and not run.")
    for name in parser.parse_args().parts:
        PARTS[name]()
