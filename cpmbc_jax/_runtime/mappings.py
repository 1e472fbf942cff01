"""Linux limits a process's memory mappings. A kernel can take a thousand, and XLA then aborts."""

from pathlib import Path


def are_running_out(safe_share: float = 0.6) -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > safe_share * limit
    except (OSError, ValueError):
        return False
