"""Memory and the time of a step over 500 steps of a job, with a checkpoint and a measurement after each."""

import tempfile
import time
from argparse import Namespace

import numpy as np
import psutil

from .harness import isolated

# The state stays close to its start, so that late fits are no harder than early ones.
JOB = {
    "observables": ["X", "ZZ"],
    "lattice": {"shape": 6, "periodic": True},
    "hamiltonian": {"ZZ": -0.1, "X": -5},
    "initial": {"state": "+x"},
    "evolution": {"t_end": 5, "dt": 0.01, "scheme": "S-PPE-2"},
    "sampling": {"samples": 512},
}


def trace() -> np.ndarray:
    """After each step: the clock, the seconds and the Jacobians of its fits, and the resident bytes."""
    import ptvmc

    rows = []

    def callback(snapshot: ptvmc.Snapshot) -> None:
        fits = np.sum([(0, 0), *((c.seconds, c.iterations) for c in snapshot.compressions)], axis=0)
        rows.append((time.perf_counter(), *fits, psutil.Process().memory_info().rss))

    with tempfile.TemporaryDirectory() as folder:
        ptvmc.run_job(JOB, folder, callback=callback)
    return np.array(rows)


def report(arguments: Namespace) -> None:
    clock, fitting, jacobians, memory = isolated(trace).value.T
    for end in range(100, 501, 100):
        steps = slice(end - 99, end + 1)
        whole = np.diff(clock[end - 100 : end + 1]) * 1e3
        outside = np.median(whole - 1e3 * fitting[steps])
        print(
            f"steps {end - 99} to {end}: {np.median(whole):.0f} ms, of which {outside:.0f} "
            f"outside the fit; {np.mean(jacobians[steps]):.1f} Jacobians, {memory[end] / 1e6:.0f} MB"
        )
