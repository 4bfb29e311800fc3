"""Quantum spin dynamics with neural networks, by projected time-dependent variational Monte Carlo."""

from ._cnn import CNN
from ._cost import Cost, check_job
from ._default_network import default_network
from ._evolve import apply_gates, evolve, step
from ._fitted import fitted_state
from ._full_vector import FullVector
from ._gates import Gate
from ._ground_state import GroundState, ground_state
from ._hamiltonian import Schedule
from ._job_text import JobError
from ._lattice import Lattice
from ._plot import plot
from ._product import product_state
from ._rbm import RBM
from ._results import AccuracyError, AccuracyWarning, Compression, Exact, Run, Series, Snapshot
from ._runner import load, measure, run_job
from ._vit import ViT

__all__ = [
    "CNN",
    "RBM",
    "AccuracyError",
    "AccuracyWarning",
    "Compression",
    "Cost",
    "Exact",
    "FullVector",
    "Gate",
    "GroundState",
    "JobError",
    "Lattice",
    "Run",
    "Schedule",
    "Series",
    "Snapshot",
    "ViT",
    "apply_gates",
    "check_job",
    "default_network",
    "evolve",
    "fitted_state",
    "ground_state",
    "load",
    "measure",
    "plot",
    "product_state",
    "run_job",
    "step",
]
