"""The kernels lower for CUDA and TPU. Nothing here runs on either."""

import functools
import re

import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_mixture

import cpmbc_jax as cp
from cpmbc_jax._runtime.compilation import Call
from cpmbc_jax._runtime.device_kernel import run_step

MODELS = [
    cp.EigenRatio(8),
    cp.Parsimonious(2, 8, 2, "E"),
    cp.GroupedCPC(2),
    cp.GroupedProportional(2),
]


def check(function, *arguments):
    # With 64-bit types enabled, any stray promotion would show.
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(
            *arguments
        ).mlir_module()
    operations = [line for line in text.splitlines() if "stablehlo." in line]
    assert not [line for line in operations if re.search(r"xf64>", line)]
    scalars = [line for line in operations if "<f64>" in line]
    # Python's own numbers enter as scalars, and are converted before any arithmetic.
    assert all(
        re.search(r"stablehlo\.(constant|convert|while|dynamic_slice)", line) for line in scalars
    )
    assert not re.search(r"custom_call @\w*callback|infeed|outfeed|stablehlo\.(send|recv)", text)
    products = [line for line in operations if "dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_search_kernel(model, monkeypatch):
    def stop(call):
        if call.function is run_step:
            raise StopIteration(call)
        return run(call)

    run = Call.run
    monkeypatch.setenv("CPMBC_PLAN", "accelerator")
    monkeypatch.setattr(Call, "run", stop)
    with pytest.raises(StopIteration) as stopped:
        cp.fit(IRIS, 3, model, trim=0.1)
    call = stopped.value.value
    check(functools.partial(call.function, call.fixed), *call.arguments)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_solve(model):
    check(cp.solve, *jax.tree.map(np.float32, (IRIS, group_mixture(IRIS, SPECIES), model)))
