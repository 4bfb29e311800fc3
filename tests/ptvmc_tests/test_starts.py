import dense
import numpy as np
import pytest
import scipy.linalg
from models import RBM, nudged
from problems import CHAIN, KEY, MATRIX, NETWORK, RING, SAMPLER, START, H, full, ising

import ptvmc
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
    assert error < min(1e-6, 3 * found.infidelity_estimate)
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
