"""Whether the code that is being traced is for a CPU or for an accelerator.

A CPU wants loops that it can vectorize within its cache. An accelerator wants few, large kernels.
"""

import os
from typing import Any

import jax

PLAN_VARIABLE = "CPMBC_PLAN"
# The bytes of working memory for a tile, where the size of the device is unknown.
DEFAULT_BUDGET = 1 << 30

# `with tracing_for(accelerator):` makes the choice. JAX's caches of traces take it into account.
tracing_for = jax.make_user_context(None)


def is_plan_forced() -> bool:
    """Whether the environment asks a CPU to take an accelerator's branches."""
    plan = os.environ.get(PLAN_VARIABLE, "")
    if plan not in ("", "accelerator"):
        raise ValueError(f'{PLAN_VARIABLE} is {plan!r}; set it to "accelerator", or unset it')
    return bool(plan)


def on_accelerator() -> bool:
    """Code that is traced for no platform in particular takes a CPU's forms."""
    return bool(tracing_for.value)


def accelerator_budget(device: Any = None) -> int:
    """The bytes of working memory for a tile on this device, or on the first one."""
    # Several processes must agree on the tiling, and each can ask only its own devices.
    if jax.process_count() > 1:
        return DEFAULT_BUDGET
    # Some allocators report no limit, or one of zero.
    statistics = (device or jax.devices()[0]).memory_stats() or {}
    return max(statistics.get("bytes_limit") or 0, 0) // 8 or DEFAULT_BUDGET
