"""Where and how a kernel runs: devices, tiles, transfer and compilation."""
