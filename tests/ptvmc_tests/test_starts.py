import dense
import numpy as np
import pytest
import scipy.linalg
from models import RBM, nudged
from problems import CHAIN, KEY, MATRIX, NETWORK, RING, SAMPLER, START, H, full, ising

import ptvmc
from ptvmc._dynamics import diagonalise as _diagonalise
from vmcfid import FullSum, PauliSum


@pytest.mark.parametrize(
    ("state", "axes"),
    [
        ("+x", ["+x"] * 3),
        (["-x", "+y", "-y"], ["-x", "+y", "-y"]),
        ("neel", ["+z", "-z", "+z"]),
        ([[0, 0, -2], "+z", [-1, 0, 0]], ["-z", "+z", "-x"]),
    ],
)
def test_product_states_along_the_axes_are_exact(state, axes):
    found = ptvmc.product_state(ptvmc.FullVector(CHAIN), state, key=KEY)
    assert dense.infidelity(found.to_vector(), dense.product_vector(axes)) < 1e-28


@pytest.mark.parametrize("directions", [[[1, 2, 0.5], [0.1, -0.2, 3], [-1e-9, 0.3, -1]], [1, -1, 1]])
def test_a_product_state_points_along_any_directions(directions):
    vector = ptvmc.product_state(ptvmc.FullVector(CHAIN), directions, key=KEY).to_vector()
    spins = [[dense.mean(dense.matrix({f"{letter}{site}": 1}, 3), vector) for letter in "XYZ"] for site in range(3)]
    np.testing.assert_allclose(spins, [dense.unit(row) for row in np.broadcast_to(directions, (3, 3))], atol=1e-14)


def test_any_module_starts_exactly_and_moves_on():
    constant, random = (ptvmc.product_state(RBM(scale=scale), "+y", key=KEY, n_sites=3) for scale in (0.0, 0.3))
    start = dense.product_vector(["+y"] * 3)
    assert random.n_parameters == 2 * constant.n_parameters
    assert dense.infidelity(random.to_vector(), start) < 1e-28
    found = ptvmc.step(H, random, 0.02, sampler=FullSum()).state.to_vector()
    assert dense.infidelity(found, dense.evolved(MATRIX, start, 0.02)) < 1e-11


def test_a_vector_with_zeros_evolves_as_a_full_vector():
    ghz = np.array([1, 0, 0, 0, 0, 0, 0, 1j])
    run = ptvmc.evolve(H, full(ghz), [0, 0.1], dt=0.02, sampler=FullSum())
    assert dense.infidelity(run.state.to_vector(), dense.evolved(MATRIX, ghz, 0.1)) < 1e-10


def test_a_fitted_vector_hands_its_error_on():
    target = dense.evolved(dense.matrix(ising(1.0).terms, 6), np.ones(64), 0.25)
    start = ptvmc.fitted_state(NETWORK, target, key=KEY)
    error = dense.infidelity(start.state.to_vector(), target)
    assert error < 1e-6
    run = ptvmc.evolve(ising(1.0), start, [0], dt=1, sampler=FullSum(), exact=True)
    assert [run.infidelity_estimate[0], run.exact.total[0]] == pytest.approx([error] * 2, rel=1e-3, abs=1e-15)


def test_a_vector_that_the_network_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="set flip_symmetric and translation_invariant to false"):
        ptvmc.fitted_state(NETWORK, 1 + 0.3 * dense.complex_normal(0, 64), key=KEY)
    with pytest.raises(ptvmc.AccuracyError, match=r"fit of the start failed.*too small"):
        ptvmc.fitted_state(ptvmc.RBM(CHAIN, 1), dense.complex_normal(0, 8), key=KEY, max_infidelity=1e-30)


def test_a_cnn_gives_up_its_symmetries_exactly():
    old = nudged(ptvmc.product_state(NETWORK, "+x", key=KEY), 0.1).apply_exponential(RING.average("ZZ"), 1j)
    new = ptvmc.fitted_state(ptvmc.CNN(RING, (4, 3), 3, False, False, nodes=True), old, key=KEY)
    assert new.state.n_parameters > old.n_parameters
    assert dense.infidelity(new.state.to_vector(), old.to_vector()) < 1e-28


def test_the_ground_state_of_a_complex_hamiltonian():
    energies, vectors = scipy.linalg.eigh(MATRIX)
    found = ptvmc.ground_state(H, full(START), sampler=FullSum())
    assert found.energy.mean == pytest.approx(energies[0], abs=1e-9)
    assert dense.infidelity(found.state.to_vector(), vectors[:, 0]) < 1e-9


def test_a_sampled_ground_state():
    matrix = dense.matrix(ising(1.2).terms, 6)
    energies, vectors = scipy.linalg.eigh(matrix)
    found = ptvmc.ground_state(ising(1.2), ptvmc.product_state(NETWORK, "+x", key=KEY), sampler=SAMPLER, key=KEY)
    vector = found.state.to_vector()
    error = dense.infidelity(vector, vectors[:, 0])
    assert found.infidelity_estimate == pytest.approx(error, rel=1e-3)
    assert error < 1e-6
    assert abs(found.energy.mean - energies[0]) < 4 * found.energy.error < 3e-3
    assert found.variance == pytest.approx(
        dense.mean(matrix @ matrix, vector) - dense.mean(matrix, vector) ** 2, rel=0.9
    )
    run = ptvmc.evolve(ising(1.0), found, [0], dt=1, sampler=FullSum(), exact=True)
    assert run.exact.total[0] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "limit", "concern"),
    [({"X0": 1, "X1": -1, "Z0 Z1": 0}, 99, "may be an excited eigenstate"), (H.terms, 2, "raise max_iterations")],
)
def test_a_doubtful_ground_state_warns(terms, limit, concern):
    with pytest.warns(ptvmc.AccuracyWarning, match=concern):
        ptvmc.ground_state(PauliSum(terms, 3), full(np.ones(8)), sampler=FullSum(), max_iterations=limit)


@pytest.mark.filterwarnings("ignore:.*built up an infidelity")
def test_an_error_across_a_small_gap_is_reported(monkeypatch):
    H, tilted = CHAIN.operator({"ZZ": -1, "X": -0.002}), full(np.exp(-np.arange(8)))
    with pytest.warns(ptvmc.AccuracyWarning, match=r"infidelity of about 0\.5"):
        found = ptvmc.ground_state(H, tilted, sampler=FullSum())
    error = dense.infidelity(found.state.to_vector(), scipy.linalg.eigh(dense.matrix(H.terms, 3))[1][:, 0])
    assert found.infidelity_estimate == pytest.approx(error)

    monkeypatch.setattr(_diagonalise, "_MAX_ENTRIES", 0)  # as on a larger system
    guessed = ptvmc.ground_state(H, tilted, sampler=FullSum())
    assert guessed.infidelity_estimate == pytest.approx(guessed.variance / 2.002**2)
    run = ptvmc.evolve(H, guessed, [0], dt=1, sampler=FullSum(), exact=True)
    assert run.infidelity_estimate[0] == pytest.approx(error)


@pytest.mark.parametrize("magnetization", [None, 1])
@pytest.mark.parametrize(
    "terms", [{"ZZ": 1}, {"XX": 1, "YY": 1, "ZZ": 1}, {"XY": 1, "YX": -1, "Z": 0.3}, {"Z": 0}], ids=str
)
@pytest.mark.parametrize("n_sites", [5, 9])
def test_the_distance_from_ground_states_that_may_be_degenerate(n_sites, terms, magnetization):
    H = ptvmc.Lattice(n_sites).operator(terms)
    inside = (dense.configurations(n_sites).sum(axis=1) == magnetization) | (magnetization is None)
    energies, vectors = scipy.linalg.eigh(dense.matrix(H.terms, n_sites)[inside][:, inside])
    vector = 0.01 * dense.complex_normal(0, 2**n_sites)
    vector[inside] += vectors[:, 0]
    weights = np.abs(vectors.conj().T @ dense.unit(vector[inside])) ** 2
    found = _diagonalise.distance_from_ground_state(H, dense.unit(vector), magnetization)
    assert found == pytest.approx(weights[energies > energies[0] + 1e-9].sum(), abs=1e-8)
