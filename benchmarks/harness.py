"""Run each measurement in a process of its own, so that time, memory and JAX's devices start fresh."""

import os
import pickle
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parent.parent
CORES = sorted(os.sched_getaffinity(0))


class Measured(NamedTuple):
    value: Any
    seconds: float  # of the whole process
    gigabytes: float  # its peak resident memory


def isolated(function: Callable[..., Any], *arguments: Any, cores: int | None = None, devices: bool = True) -> Measured:
    """With `devices`, JAX gets one device a core and BLAS one thread, as under `ptvmc run`."""
    used = CORES[:cores]
    environment = {
        k: v for k, v in os.environ.items() if k not in ("JAX_COMPILATION_CACHE_DIR", "OPENBLAS_NUM_THREADS")
    }
    if devices:
        environment |= {"JAX_NUM_CPU_DEVICES": str(len(used)), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "call")
        exchange.write_bytes(pickle.dumps((function, arguments)))
        began = time.perf_counter()
        command = [sys.executable, "-m", __name__, exchange, *map(str, used)]
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
        seconds = time.perf_counter() - began
        value, kilobytes = pickle.loads(exchange.read_bytes())
    return Measured(value, seconds, kilobytes * 1024 / 1e9)


def seconds_of(function: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest of some calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    versions = {d.name.lower(): d.version for d in metadata.distributions()}
    packages = ", ".join(f"{p} {versions[p]}" for p in ("jax", "netket", "scipy", "qutip") if p in versions)
    return f"{len(CORES)} cores of {name}; Python {platform.python_version()}, {packages}"


if __name__ == "__main__":
    path = Path(sys.argv[1])
    os.sched_setaffinity(0, map(int, sys.argv[2:]))
    called, given = pickle.loads(path.read_bytes())
    returned = called(*given)
    # Unlike getrusage, this peak does not start from that of the parent process.
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    path.write_bytes(pickle.dumps((returned, peak)))
