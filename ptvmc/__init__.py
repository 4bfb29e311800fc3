"""Quantum spin dynamics with neural networks, by projected time-dependent variational Monte Carlo."""

from ._cnn import CNN
from ._cost import Cost, check_job
from ._evolve import evolve
from ._frame import product_state
from ._job_text import JobError
from ._lattice import Lattice
from ._plot import plot
from ._results import AccuracyError, AccuracyWarning, Compression, Run, Series
from ._runner import load, measure, run_job

__all__ = [
    "CNN",
    "AccuracyError",
    "AccuracyWarning",
    "Compression",
    "Cost",
    "JobError",
    "Lattice",
    "Run",
    "Series",
    "check_job",
    "evolve",
    "load",
    "measure",
    "plot",
    "product_state",
    "run_job",
]
