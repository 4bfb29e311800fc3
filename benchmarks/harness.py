"""Run each measurement in a process of its own, so that time, memory and JAX's devices start fresh."""

import compileall
import os
import pickle
import platform
import runpy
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
PACKAGES = ("productexp", "vmcfid", "ptvmc")
RELEASE = "461ec8b"  # the last in pure JAX


class Measured(NamedTuple):
    value: Any
    seconds: float  # of the whole process
    gigabytes: float  # its peak resident memory


def _unpack(release: str, folder: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", release, *PACKAGES], cwd=ROOT, check=True, stdout=subprocess.PIPE
    ).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    compileall.compile_dir(folder, quiet=1)


def isolated(
    function: Callable[..., Any],
    *arguments: Any,
    cores: int | None = None,
    devices: bool = True,
    release: str | None = None,
) -> Measured:
    """With `devices`, JAX gets one device a core and BLAS one thread. Nothing compiled earlier is used.

    With `release`, the packages are those of that commit.
    """
    used = CORES[:cores]
    environment = {k: v for k, v in os.environ.items() if k != "OPENBLAS_NUM_THREADS"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    if devices:
        environment |= {"JAX_NUM_CPU_DEVICES": str(len(used)), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        if release:
            _unpack(release, Path(folder))
        exchange = Path(folder, "call")
        exchange.write_bytes(pickle.dumps((function, arguments)))
        began = time.perf_counter()
        command = [sys.executable, "-m", __name__, exchange, *map(str, used)]
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
        seconds = time.perf_counter() - began
        value, kilobytes = pickle.loads(exchange.read_bytes())
    return Measured(value, seconds, kilobytes * 1024 / 1e9)


def run_command(job: Path, folder: str | None = None) -> str:
    """`ptvmc run`, inside this process. Returns observables.csv."""
    with tempfile.TemporaryDirectory() as spare:
        sys.argv = ["ptvmc", "run", str(job), "--out", folder or spare, "--quiet"]
        try:
            runpy.run_module("ptvmc", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise
        return Path(folder or spare, "observables.csv").read_text()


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
    sys.path.insert(0, str(path.parent))  # where a release is unpacked
    called, given = pickle.loads(path.read_bytes())
    returned = called(*given)
    # Unlike getrusage, this peak does not start from that of the parent process.
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    path.write_bytes(pickle.dumps((returned, peak)))
