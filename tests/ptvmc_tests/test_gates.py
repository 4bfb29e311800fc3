import dense
import numpy as np
import pytest
import scipy.linalg
from problems import KEY, MATRIX, NETWORK, START, H, full

import ptvmc
from ptvmc import Gate
from ptvmc._physics.frame import ROTATIONS, rotation_number
from vmcfid import FullSum, PauliSum

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
CX = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]


def applied(gates, vector):
    for gate in gates:
        vector = dense.embedded(gate.matrix, gate.sites, len(vector).bit_length() - 1) @ vector
    return vector


def test_the_matrices_of_named_gates():
    np.testing.assert_allclose(Gate("h", 0).matrix, HADAMARD)
    np.testing.assert_allclose(Gate("CNOT", (1, 0)).matrix, CX)
    np.testing.assert_allclose(np.linalg.matrix_power(Gate("T", 0).matrix, 2), np.diag([1, 1j]), atol=1e-15)
    rotation = scipy.linalg.expm(-0.15j * dense.matrix({"X0 Y1": 1}, 2))
    np.testing.assert_allclose(Gate("RXY", (0, 1), angle=0.3).matrix, rotation)
    # Site 2 is down, and so flips site 0.
    assert np.argmax(dense.embedded(CX, (2, 0), 3)[:, 0b001]) == 0b101


def test_the_frames_are_all_24_clifford_rotations():
    assert [rotation_number(1j * rotation) for rotation in ROTATIONS] == list(range(24))
    for generator in (HADAMARD, np.diag([1, 1j])):
        assert {rotation_number(generator @ rotation) for rotation in ROTATIONS} == set(range(24))


@pytest.mark.parametrize("last", ["X", "H"])
def test_cliffords_and_diagonal_gates_need_no_compression(last):
    gates = [Gate("H", site) for site in range(6)]
    gates += [Gate("CZ", (0, 3)), Gate("Y", 3), Gate("T", 3), Gate("RZZZ", (5, 1, 3), angle=-0.7), Gate("S", 1)]
    gates += [Gate(np.diag(np.exp([0, 1j, 4j, 2j])), (4, 1)), Gate(last, 1)]
    snapshot = ptvmc.apply_gates(gates, ptvmc.product_state(NETWORK, "+z", key=KEY))
    assert (snapshot.compressions, snapshot.infidelity_estimate) == ((), 0)
    assert dense.infidelity(snapshot.state.to_vector(), applied(gates, np.eye(64)[0])) < 1e-16


def test_one_gate_acts_rightly_in_the_frame_of_each_site():
    start = ptvmc.product_state(ptvmc.FullVector(ptvmc.Lattice(3)), ["+z", "-y", "+x"], key=KEY)
    gates = [Gate("RZ", site, angle=0.4) for site in range(3)]
    gates += [Gate("RXZ", sites, angle=0.3) for sites in ((0, 1), (1, 0), (2, 0))]
    snapshot = ptvmc.apply_gates(gates, start, sampler=FullSum())
    assert dense.infidelity(snapshot.state.to_vector(), applied(gates, start.to_vector())) < 1e-12


def test_evolve_apply_gates_and_evolve_again():
    unitary = scipy.linalg.expm(1j * dense.hermitian(0, 4))
    gates = [Gate("RY", 1, angle=2.5), Gate("CX", (2, 0)), Gate("Y", 0), Gate(unitary, (2, 1)), Gate("SWAP", (0, 1))]
    expected = dense.evolved(MATRIX, applied(gates, dense.evolved(MATRIX, START, 0.3)), 0.1)
    options = {"dt": 0.02, "sampler": FullSum(), "observables": {"O": PauliSum({"Y0 X2": 1}, 3)}}

    first = ptvmc.evolve(H, full(), [0, 0.3], **options)
    in_legs = ptvmc.evolve(H, ptvmc.apply_gates(gates, first, sampler=FullSum()), [0.3, 0.4], **options)
    # The fourth of these times is not quite 0.3.
    at_once = ptvmc.evolve(H, full(), np.arange(5) * 0.1, gates={0.3: gates}, exact=True, **options)
    for run in (in_legs, at_once):
        assert dense.infidelity(run.state.to_vector(), expected) < 1e-10
        assert run.expect["O"].mean[-1] == pytest.approx(dense.mean(dense.matrix({"Y0 X2": 1}, 3), expected), abs=1e-5)
    assert at_once.expect["O"].mean[3] == pytest.approx(in_legs.expect["O"].mean[0])
    assert at_once.exact.total.max() < 1e-10


def test_a_gate_that_breaks_a_symmetry_of_the_network_is_refused():
    with pytest.raises(ValueError, match="set translation_invariant to false"):
        ptvmc.apply_gates(Gate("RX", 0, angle=1), ptvmc.product_state(NETWORK, "+x", key=KEY), key=KEY)


@pytest.mark.parametrize(
    ("arguments", "angle", "cause"),
    [
        (("Q", 0), None, "unknown gate 'Q'"),
        (("H", 0), 1.0, "takes no angle"),
        (("RX", 0), None, "needs a real angle"),
        (("CZ", 0), None, "must be 2×2"),
        (("CZ", (1, 1)), None, "different site numbers"),
        (([[1, 0], [0, 0]], 0), None, "must be unitary"),
    ],
)
def test_bad_gates(arguments, angle, cause):
    with pytest.raises(ValueError, match=cause):
        Gate(*arguments, angle=angle)
