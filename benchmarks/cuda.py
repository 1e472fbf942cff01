"""Compile the kernels for NVIDIA A100s on a machine that has none. Nothing is run on them.

It needs the CUDA plugin, which `.ci/cuda-env` installs in an environment of its own. `a100.txtpb`
holds the card's published limits. By default each family is compiled for one card and for four,
and `missing`, `trim` and `noise` for one. A screening iteration that would wait for the device more
than twice is an error.
"""

import argparse
import json
import os
import re
from pathlib import Path
from typing import Any
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "CPMBC_PLAN": "accelerator"}
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

import jax
import numpy as np
from common import timed
from jax.experimental import topologies

import cpmbc_jax as cp
from cpmbc_jax._ecm.loop import STRIDE
from cpmbc_jax._runtime.compilation import Call
from cpmbc_jax._runtime.device_kernel import run_step

BUDGET = 30 * 2**30 // 8  # an eighth of what JAX takes of a 40 GB card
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


def a100s(count: int) -> tuple[Any, ...]:
    limits = Path(__file__).with_name("a100.txtpb").read_text()
    layout = {"target_config": limits, "topology": f"1x1x{count}"}
    return tuple(topologies.get_topology_desc("a100", "cuda", **layout).devices)


def waits_in_an_iteration(text: str) -> float:
    """The host waits at each conditional, and each turn of a loop that has no constant count."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def waits(line: str) -> float:
        inner = [
            sum(map(waits, bodies[name].splitlines()))
            for name in re.findall(r"%[\w.-]+", line)
            if name in bodies
        ]
        if " while(" in line:
            count = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            return int(count[1]) * sum(inner) if count else np.inf
        return (" conditional(" in line) + max(inner, default=0)

    strides = [line for line in text.splitlines() if re.search(r' while\(.*stride/while"', line)]
    assert strides, "the kernel has no loop of iterations"
    # One more, to ask whether any lane still moves.
    return max(waits(line) + 1 for line in strides) / STRIDE


def report(models: list[Any], count: int, **options: Any) -> dict[str, float]:
    options, found = options | {"devices": jax.devices()[:count]}, {}
    for name, init in (("screening", None), ("finishing", np.arange(len(X)) % 7)):
        call = first_kernel(models, init=init, **options)
        call = call._replace(placement=call.placement._replace(devices=a100s(count)))
        found[f"{name} seconds"], compiled = timed(call.compile)
        found[f"{name} GB"] = compiled.memory_analysis().temp_size_in_bytes / 1e9
        if name == "screening":
            found["waits"] = waits_in_an_iteration(compiled.as_text())
    return found


def grid() -> dict[str, float]:
    """`solve` for 1,000 starts and 64 constants, on 4,000 rows in float32."""

    def best(X: Any, starts: Any, constants: Any) -> Any:
        def one(start: Any, c: Any) -> Any:
            return cp.solve(X, start, cp.EigenRatio(c))[1].log_likelihood

        return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(starts, constants).max(1)

    place = jax.sharding.NamedSharding(
        jax.sharding.Mesh(a100s(1), "d"), jax.sharding.PartitionSpec()
    )

    def array(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, "float32", sharding=place)

    starts = cp.Mixture(*(array(1000, 7, *[8] * n) for n in (0, 1, 0, 1, 2)))
    seconds, compiled = timed(
        lambda: jax.jit(best).lower(array(4000, 8), starts, array(64)).compile()
    )
    return {"seconds": seconds, "GB": compiled.memory_analysis().temp_size_in_bytes / 1e9}


def show(name: str, found: dict[str, float]) -> None:
    print(
        f"{name}: " + ", ".join(f"{what} {value:.2f}" for what, value in found.items()), flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", action="store_true", help="JSON, for the default model alone")
    if parser.parse_args().child:
        print(json.dumps(report([None], 1)))
    else:
        show("a vmap grid", found := grid())
        assert found["GB"] <= 4
        cases = {name: (RATIO, 1, {name: value}) for name, value in OPTIONS.items()}
        cases["df and transform"] = (RATIO, 1, {"df": 4, "transform": 0.5, "resolution": 0.01})
        for family, (models, options) in FAMILIES.items():
            cases |= {f"{family} on 1": (models, 1, {}), f"{family} on 4": (models, 4, options)}
        for name, (models, count, options) in cases.items():
            show(name, found := report(models, count, **options))
            assert found["waits"] <= 2
