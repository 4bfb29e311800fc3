"""Two small problems. Tests share them, because every new shape compiles anew."""

import dense
import jax
import numpy as np

import ptvmc
from vmcfid import Metropolis, PauliSum

KEY = jax.random.key(0)

# Three sites, with a complex H that has no symmetry.
TERMS = {"Z0 Z1": -1.0, "Z2": 0.4, "X0": 0.7, "Y1": -0.5, "X1 Y2": 0.6, "Y0 Z2": 0.3, "I": 2.0}
H, MATRIX = PauliSum(TERMS, 3), dense.matrix(TERMS, 3)
START = dense.unit(1 + 0.3 * dense.complex_normal(0, 8))
CHAIN = ptvmc.Lattice(3, periodic=False)

# A ring of six, sampled.
RING = ptvmc.Lattice(6)
NETWORK = ptvmc.CNN(RING, (4, 3))
SAMPLER = Metropolis(1024)


def full(vector=START):
    return ptvmc.fitted_state(ptvmc.FullVector(CHAIN), vector, key=KEY).state


def ising(field):
    return RING.operator({"ZZ": -1.0, "X": -field})


def assert_follows(run, name, exact, slack=2e-4):
    np.testing.assert_array_less(np.abs(run.expect[name].mean - exact), 4 * run.expect[name].error + slack)
