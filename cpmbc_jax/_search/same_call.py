"""Making sure that the processes of a cluster were given the same call."""

import dataclasses
import hashlib

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._data.dataset import SAMPLE
from .._runtime.cache import compiled_alike
from .._runtime.compilation import cast
from .._runtime.runner import Runner
from .requests import Request

# These enter by what the data and the request made of them, or do not shape the work.
_APART = (
    "sample_weight",
    "init",
    "devices",
    "dtype",
    "progress",
    "resolution",
    "fixed",
    "transform",
)


def fingerprint(runner: Runner, request: Request) -> bytes:
    """A digest of everything that shapes the work."""
    data, names = runner.data, (field.name for field in dataclasses.fields(runner.options))
    options = [getattr(runner.options, name) for name in names if name not in _APART]
    call = [
        type(runner),
        runner.cells,
        runner.dtype,
        len(data),
        [device.id for device in runner.devices],
    ]
    asked = vars(request) | {"data": None, "known": None, "init": None}
    digest = hashlib.sha256(repr([call, options, type(request), asked]).encode())
    sample = data.table.take(data.order[:SAMPLE]), data.ordered_weights, data.rounding
    # What was computed from the rows may differ in its last digits between machines.
    computed = (
        data.variances,
        data.units.powers,
        data.likelihood,
        vars(request).get("init"),
    )
    for array in jax.tree.leaves((sample, cast(computed, "float32"))):
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def check_same_call(runner: Runner, request: Request) -> None:
    """Processes that differ in their input would wait for one another for ever."""
    if len({device.process_index for device in runner.devices}) == 1:
        return
    digest = np.frombuffer(fingerprint(runner, request), np.uint8)
    with compiled_alike(runner.devices):
        everyone = multihost_utils.process_allgather(digest)
    if (everyone != everyone[0]).any():
        raise ValueError(
            "the processes were given different data or options; every process must make the "
            "same call with the whole table, or pass devices=jax.local_devices() to work alone"
        )
