"""Where a kernel runs, and the tile sizes that suit the place."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._data.dataset import SAMPLE
from .._data.options import Options
from .._ecm.rows import tile_with_gaps
from .._forks import check_not_forked
from .._numerics.batching import lanes_in_cache
from .._numerics.platforms import accelerator_budget, is_plan_forced
from .._numerics.spectrum import n_entries

AXIS = "devices"
# Row buffers and subsamples are multiples of this.
BLOCK = 1536

_CPU_BUDGET = 256 << 20


class Placement(NamedTuple):
    """Devices, and whether they divide the rows among them or the starts."""

    devices: tuple[Any, ...]
    by_rows: bool = False

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def sharding(self, spec: PartitionSpec) -> jax.sharding.Sharding:
        if len(self.devices) > 1:
            return NamedSharding(self.mesh, spec)
        # Newer releases of JAX deprecate the class in favour of the function.
        make = getattr(jax.sharding, "make_single_device_sharding", None)
        return (make or jax.sharding.SingleDeviceSharding)(self.devices[0])

    def put(self, array: np.ndarray, spec: PartitionSpec) -> jax.Array:
        """Each process holds the whole array, and gives its own devices their parts."""
        with jax.enable_x64(True):
            if len(self.devices) == 1:
                return jax.device_put(array, self.devices[0])
            return jax.make_array_from_callback(array.shape, self.sharding(spec), array.__getitem__)


class Tiling(NamedTuple):
    lanes: int  # starts in one call, over all devices
    rows: int  # rows in one tile, over all devices


def chosen_devices(given: Sequence[Any] | str | None) -> tuple[Any, ...]:
    """The user's devices, or those of `jax.default_device`, or all."""
    check_not_forked()
    given = jax.default_device.value if given is None else given
    if given is None:
        return tuple(jax.devices())
    listed = [given] if isinstance(given, str) or hasattr(given, "platform") else given
    return tuple(
        device for one in listed for device in (_named(one) if isinstance(one, str) else [one])
    )


def _named(name: str) -> list[Any]:
    """All of a platform, as in "gpu", or the one with an id, as in "gpu:1"."""
    platform, _, number = name.partition(":")
    with contextlib.suppress(RuntimeError):
        if found := [d for d in jax.devices(platform) if number in ("", str(d.id))]:
            return found
    present = ", ".join(f"{d.platform}:{d.id}" for d in jax.devices())
    raise ValueError(f"there is no device {name!r}; choose from {present}, or pass devices=None")


def is_accelerated(devices: Sequence[Any]) -> bool:
    """Whether to search as on an accelerator, which the environment can ask of a CPU."""
    return is_plan_forced() or devices[0].platform != "cpu"


def float64_devices(devices: Sequence[Any]) -> tuple[Any, ...]:
    """The devices themselves, or the host's CPU where they have no float64."""
    if devices[0].platform in ("cpu", "gpu"):
        return tuple(devices)
    try:
        return (jax.local_devices(backend="cpu")[0],)
    except RuntimeError:
        raise ValueError(
            f"the result is computed in float64, which a {devices[0].platform} device "
            "lacks, and JAX was "
            f"started without the host's CPU; set JAX_PLATFORMS={devices[0].platform},cpu"
        ) from None


def local(devices: Sequence[Any]) -> list[Any]:
    """Those of the devices that this process can use by itself."""
    return [d for d in devices if d.process_index == jax.process_index()] or jax.local_devices()


def float64_device() -> Any:
    """The default device of this process, or its CPU if that has no float64."""
    return float64_devices(local(chosen_devices(None)))[0]


@contextlib.contextmanager
def float64_scope() -> Iterator[None]:
    """Run JAX code in float64, on a device of this process that has it."""
    with (
        jax.enable_x64(True),
        jax.default_device(float64_device()),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def host_threads(devices: Sequence[Any]) -> int:
    """XLA runs much of a kernel on one core. Collectives need one order, and so one thread."""
    if len(devices) > 1:
        return 1
    if devices[0].platform != "cpu":
        return 2
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def padded_components(k: int) -> int:
    """One of a few sizes, so that nearby values of k share a kernel."""
    if k <= 9:
        return max(k | 1, 3)
    step = 1 << (k.bit_length() - 3) if k > 16 else 4
    return step * math.ceil(k / step)


def padded_rows(n: int) -> int:
    """One of a few sizes. The padding is never read, so that it costs only memory."""
    blocks = math.ceil(n / BLOCK)
    step = 1 << max(blocks.bit_length() - 4, 0) if n > SAMPLE else 1 if blocks == 1 else 4
    return BLOCK * step * math.ceil(blocks / step)


def choose_tiling(
    placement: Placement,
    shape: tuple[int, int, int],
    expanded: bool,
    exact: bool,
    trimmed: bool,
    budget: float | None,
    gaps: bool = False,
    diagonal: bool = False,
) -> Tiling:
    """For (rows, k, p): a tile that stays in a CPU's cache."""
    n, k, p = shape
    rows = 96 if expanded else BLOCK if n > BLOCK and k * p <= 128 else 192
    size = n_entries(p, diagonal)
    lanes = lanes_in_cache(k, size, 64 if n <= BLOCK else 32)
    if exact:
        lanes = min(lanes, 8) if n <= BLOCK else 1
    if gaps and not diagonal:
        # The factorizations fill the cache, and an idle lane costs as much as a busy one.
        rows, lanes = tile_with_gaps(n), min(lanes, (900 if exact else 3600) // (k * (p + 1) ** 2))
    budget = memory_budget(placement, budget)
    per_lane = 8 * (3 * k * rows * (1 if expanded else p) + 24 * k * size + trimmed * n)
    lanes = 1 << max(int(min(lanes, budget // per_lane)), 1).bit_length() - 1
    count = len(placement.devices)
    return Tiling(lanes, rows * count) if placement.by_rows else Tiling(lanes * count, rows)


def most_candidates(placement: Placement, options: Options, k: int, n_moments: int) -> int:
    """How many fit the memory budget of a device, with the copies that a call makes."""
    count = max(int(memory_budget(placement, options.memory_budget) // (64 * k * n_moments)), 1)
    return 1 << count.bit_length() - 1


def memory_budget(placement: Placement, given: float | None) -> float:
    """The bytes of working memory for a tile on one device."""
    if given is not None or not is_accelerated(placement.devices):
        return given or _CPU_BUDGET
    return accelerator_budget(placement.devices[0])
