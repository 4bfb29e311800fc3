"""How long `ptvmc run` takes to refuse a job that is too large, beside a process that only imports JAX."""

import itertools
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import tomli_w

from .harness import ROOT

_REPEATS = 5
_MOST_SAMPLES = {"sampling": {"samples": 2**24}}
_WIDE = {"ansatz": {"channels": [128, 128, 128]}}


def _square(length: int) -> dict[str, Any]:
    return {"lattice": {"shape": [length, length], "periodic": True}}


def _all_pairs(length: int) -> dict[str, Any]:
    pairs = {f"Z{i} Z{j}": 1 / (j - i) for i, j in itertools.combinations(range(length**2), 2)}
    return _square(length) | {"hamiltonian": {"X": 1} | pairs}


def _circuit(length: int, layers: int) -> dict[str, Any]:
    gates = [{"t": t, "gate": gate, "angle": 0.1 + t / 1000} for t in range(layers) for gate in ("RX", "RZZ")]
    return _square(length) | {"gates": gates}


# Tables that replace those of the 4×4 example, and a part of the message.
JOBS = {
    "sites": (_square(3000), "sites; the limit"),
    "samples, with 99,900 gates": (_circuit(10, 333) | {"sampling": {"samples": 10**11}}, "samples must be"),
    "steps": ({"evolution": {"t_end": 1e9, "dt": 0.005}}, "steps"),
    "file size": ({"observables": ["X"] * 500_000}, "bytes for a job file"),
    "terms, 52,650 written out": (_all_pairs(18), "more Pauli strings"),
    "memory of the samples, with 92,160 gates": (_circuit(16, 120) | _MOST_SAMPLES, "alone needs"),
    "memory of the network, 16×16": (_square(16) | _WIDE, "the job needs"),
    "memory of the network, 64×64": (_square(64) | _WIDE, "the job needs"),
    "memory of the network, with 9216 gates": (_circuit(16, 12) | _WIDE, "the job needs"),
    "memory of the network, with 32,896 terms": (_all_pairs(16) | _WIDE, "the job needs"),
    "memory of the network, with 92,160 gates": (_circuit(16, 120) | _WIDE, "the job needs"),
}


def _timed(*arguments: object) -> tuple[float, str]:
    began = time.perf_counter()
    ended = subprocess.run([sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True)
    return time.perf_counter() - began, ended.stderr


def report(arguments: Namespace) -> None:
    example = tomllib.loads((ROOT / "examples/quench_4x4.toml").read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.toml")
        for name, (tables, expected) in JOBS.items():
            path.write_text(tomli_w.dumps(example | tables))
            if expected not in (message := _timed("-m", "ptvmc", "check", path)[1]):  # or the run would start
                print(f"{name}: not refused here. {message}")
                continue
            ours, peer = [], []
            for _ in range(_REPEATS):
                ours.append(_timed("-m", "ptvmc", "run", path, "--out", Path(folder, "run"))[0])
                peer.append(_timed("-c", "import jax")[0])
            median = statistics.median(ours)
            ratio = median / statistics.median(peer)
            print(f"{name}: {median:.1f} s (at most {max(ours):.1f}), {ratio:.2f} times importing JAX", flush=True)
