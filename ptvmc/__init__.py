"""Quantum spin dynamics with neural networks, by projected time-dependent variational Monte Carlo."""

from ._dynamics.evolve import apply_gates, evolve, step
from ._dynamics.fitted import fitted_state
from ._dynamics.ground_state import GroundState, ground_state
from ._dynamics.plot import plot
from ._dynamics.results import AccuracyError, Compression, Exact, Run, Series, Snapshot
from ._errors import AccuracyWarning, JobError
from ._jobs.cost import Cost, check_job
from ._jobs.runner import load, measure, run_job
from ._networks.cnn import CNN
from ._networks.default_network import default_network
from ._networks.full_vector import FullVector
from ._networks.product import product_state
from ._networks.rbm import RBM
from ._networks.vit import ViT
from ._physics.gates import Gate
from ._physics.hamiltonian import Schedule
from ._physics.lattice import Lattice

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
