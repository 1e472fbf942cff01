"""One fit spread over two processes on this machine. Each prints the same result."""

import argparse
import socket
import subprocess
import sys

import jax

import cpmbc_jax as cp


def work(rank: int, port: int) -> None:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    X, _ = cp.dataset("iris")
    for sharding in ("starts", "rows"):
        fit = cp.fit(X, 3, cp.EigenRatio(128), n_starts=64, sharding=sharding)
        print(
            f"process {rank}, sharded by {sharding}: {fit.log_likelihood:.6f}\n", end="", flush=True
        )


def launch() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = ([sys.executable, __file__, f"--rank={rank}", f"--port={port}"] for rank in (0, 1))
    processes = [subprocess.Popen(command) for command in commands]
    return int(any([process.wait() for process in processes]))  # noqa: C419


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--port", type=int)
    arguments = parser.parse_args()
    if arguments.rank is None:
        sys.exit(launch())
    work(arguments.rank, arguments.port)
