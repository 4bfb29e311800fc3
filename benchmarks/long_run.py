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
    "hamiltonian": {"ZZ": -1, "X": -2},
    "initial": {"state": "+x"},
    "evolution": {"t_end": 5, "dt": 0.01, "scheme": "S-PPE-2"},
    "sampling": {"samples": 512},
}


def trace() -> np.ndarray:
    """The clock, the resident bytes and the Jacobians, after each step."""
    import ptvmc
    from ptvmc._folder import RunFolder

    rows, append = [], RunFolder.append

    def watched(folder: RunFolder, event: Any, **options: Any) -> None:
        append(folder, event, **options)
        rows.append(
            (time.perf_counter(), psutil.Process().memory_info().rss, sum(c.iterations for c in event.compressions))
        )

    RunFolder.append = watched
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ptvmc.AccuracyWarning)
        ptvmc.run_job(JOB, folder)
    return np.array(rows)


def report(arguments: Namespace) -> None:
    clock, memory, jacobians = isolated(trace).value.T
    for end in range(100, 501, 100):
        seconds, count = np.median(np.diff(clock[end - 100 : end + 1])), np.median(jacobians[end - 99 : end + 1])
        print(f"steps {end - 99} to {end}: {seconds * 1e3:.0f} ms, {count:.0f} Jacobians, {memory[end] / 1e6:.0f} MB")
