"""Dense algebra for the tests to compare with. It uses nothing from the packages under test."""

import itertools
from functools import reduce

import numpy as np
import scipy.integrate
import scipy.linalg

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
SPINORS = {"+z": [1, 0], "-z": [0, 1], "+x": [1, 1], "-x": [1, -1], "+y": [1, 1j], "-y": [1, -1j]}


def matrix(terms, n_sites):
    total = np.zeros((2**n_sites,) * 2, complex)
    for string, value in terms.items():
        letters = {int(word[1:]): word[0] for word in string.split() if word != "I"}
        total += value * reduce(np.kron, [PAULI[letters.get(site, "I")] for site in range(n_sites)])
    return total


def product_vector(axes):
    return unit(reduce(np.kron, [np.array(SPINORS[axis], complex) for axis in axes]))


def configurations(n_sites):
    return np.array(list(itertools.product([1, -1], repeat=n_sites)), np.int8)


def unit(vector):
    return vector / np.linalg.norm(vector)


def infidelity(left, right):
    left, right = unit(left), unit(right)
    return np.linalg.norm(left - right * np.vdot(right, left)) ** 2


def mean(operator, vector):
    return (np.vdot(vector, operator @ vector) / np.vdot(vector, vector)).real


def complex_normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def hermitian(seed, size):
    """Complex, not symmetric, and of norm 1."""
    values = complex_normal(seed, size, size)
    values = values + values.conj().T
    return values / np.linalg.norm(values, 2)


def evolved(H, vector, t):
    return scipy.linalg.expm(-1j * t * H) @ vector


def scheme_step(scheme, H, vector, dt, centred=False):
    """The formula of a scheme, factor by factor. A centred step is right up to a phase."""
    Z = np.diag(np.diag(H)) if scheme.alpha else 0 * H
    X, one = H - Z, np.eye(len(H))
    X = X - centred * mean(X, evolved(Z, vector, dt / 2)) * one
    for alpha, a, b in itertools.zip_longest(scheme.alpha, scheme.a, scheme.b, fillvalue=0):
        vector = np.linalg.solve(one - 1j * b * dt * X, (one - 1j * a * dt * X) @ evolved(Z, vector, alpha * dt))
    return vector


def embedded(gate, sites, n_sites):
    """The matrix of a gate on these sites, among all."""
    others = [site for site in range(n_sites) if site not in sites]
    order = np.argsort([*sites, *others])
    tensor = np.kron(gate, np.eye(2 ** len(others))).reshape((2,) * (2 * n_sites))
    return tensor.transpose(*order, *order + n_sites).reshape(2**n_sites, -1)


def integrated(H, vector, times, breakpoints=()):
    """ψ at each time, for a function H(t)."""
    stops = sorted({*times, *(t for t in breakpoints if times[0] < t < times[-1])})
    states = {stops[0]: np.asarray(vector, complex)}
    for start, end in itertools.pairwise(stops):
        inside = start + 1e-13, end - 1e-13
        solution = scipy.integrate.solve_ivp(
            lambda t, psi: -1j * (H(t) @ psi), inside, states[start], "DOP853", rtol=1e-11, atol=1e-13
        )
        states[end] = solution.y[:, -1]
    return [states[t] for t in times]
