"""Memory and the time of a step over 500 steps of a job, with a checkpoint and a measurement after each."""

import tempfile
import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import psutil

from .harness import isolated

JOB = {
    "observables": ["X", "ZZ"],
    "lattice": {"shape": 6, "periodic": True},
    "hamiltonian": {"ZZ": -0.1, "X": -5},  # the state keeps returning to its start, so the fits stay alike
    "initial": {"state": "+x"},
    "evolution": {"t_end": 5, "dt": 0.01, "scheme": "S-PPE-2"},
    "sampling": {"samples": 512},
}


def trace() -> np.ndarray:
    """The clock, the resident bytes and the seconds spent in compressions, after each step."""
    import ptvmc
    from ptvmc._folder import RunFolder

    rows, append = [], RunFolder.append

    def watched(folder: RunFolder, event: Any, **options: Any) -> None:
        append(folder, event, **options)
        fitting = sum(c.seconds for c in event.compressions)
        rows.append((time.perf_counter(), psutil.Process().memory_info().rss, fitting))

    RunFolder.append = watched
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ptvmc.AccuracyWarning)
        ptvmc.run_job(JOB, folder)
    return np.array(rows)


def report(arguments: Namespace) -> None:
    clock, memory, fitting = isolated(trace).value.T
    for end in range(100, 501, 100):
        whole = np.diff(clock[end - 100 : end + 1])
        step, rest = 1e3 * np.median([whole, whole - fitting[end - 99 : end + 1]], axis=1)
        print(f"steps {end - 99} to {end}: {step:.0f} ms, {rest:.0f} of them outside fits, {memory[end] / 1e6:.0f} MB")
