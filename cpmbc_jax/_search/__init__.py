"""The search over starts and grid cells, steered from the host."""
