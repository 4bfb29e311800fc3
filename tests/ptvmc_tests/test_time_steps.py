"""The schemes, H(t), imaginary time and adaptive steps."""

import itertools

import dense
import numpy as np
import pytest
import scipy.linalg
from problems import KEY, MATRIX, NETWORK, RING, SAMPLER, START, TERMS, H, full, ising

import productexp
import ptvmc
from ptvmc import Schedule
from vmcfid import FullSum, PauliSum

Z, X = H.diagonal_part(), H.off_diagonal_part()
Z_MATRIX = np.diag(np.diag(MATRIX))
X_MATRIX = MATRIX - Z_MATRIX


def evolve(H, times, **options):
    return ptvmc.evolve(H, full(), times, sampler=FullSum(), **options)


def trotter_terms(H):
    strings = [{string: value} for string, value in H.off_diagonal_part().terms.items()]
    return [dense.matrix(terms, H.n_sites) for terms in (H.diagonal_part().terms, *strings)]


def test_taylor_is_one_compression_of_the_polynomial():
    run = evolve(H, [0, 0.05], dt=0.05, scheme="Taylor-2", centred=False, exact=True)
    A = -0.05j * MATRIX
    assert dense.infidelity(run.state.to_vector(), START + A @ START + A @ A @ START / 2) < 1e-14
    assert len(run.compressions) == 1
    assert run.exact.optimization[-1] < 1e-14 < 1e-8 < run.exact.integration[-1]


def test_trotter_is_one_compression_for_each_string():
    run = evolve(H, [0, 0.1], dt=0.1, scheme="Trotter-2", exact=True)
    expected, terms = START, trotter_terms(H)
    for term in terms + terms[::-1]:
        expected = dense.evolved(term, expected, 0.05)
    assert dense.infidelity(run.state.to_vector(), expected) < 1e-13
    assert len(run.compressions) == 7
    assert run.exact.optimization[-1] < 1e-13 < 1e-8 < run.exact.integration[-1]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", productexp.scheme_names())
def test_every_scheme_follows_its_own_state_vector_on_3x3(scheme):
    lattice = ptvmc.Lattice((3, 3))
    H = lattice.operator({"ZZ": -1.0, "X": -2.0}) + PauliSum({"Y0": 0.7, "Z1 X5": 0.4}, 9)
    if scheme.startswith("Taylor") and int(scheme[-1]) > 4:  # these have too many strings on a whole lattice
        H = PauliSum({**TERMS, "Z2 Z8": 0.5, "X8": -2, "Y4 Z5": 1}, 9)
    start, times = dense.unit(1 + 0.3 * dense.complex_normal(0, 512)), [0, 0.01]
    psi0 = ptvmc.fitted_state(ptvmc.FullVector(lattice), start, key=KEY)
    run = ptvmc.evolve(H, psi0, times, dt=0.005, scheme=scheme, sampler=FullSum())
    terms = trotter_terms(H) if scheme.startswith("Trotter") else dense.matrix(H.terms, 9)
    ideal = productexp.evolve(terms, start, times, dt=0.005, scheme=scheme, centred=True, check_stability=False)
    error = dense.infidelity(run.state.to_vector(), ideal.final_state)
    print(f"{scheme}: {error:.1e}")
    assert error < 1e-10 < 1e-4 < dense.infidelity(start, ideal.final_state)


def test_diagonal_strings_of_any_length_are_exact():
    terms = {"Z0": 0.3, "Z0 Z5": -1.0, "Z1 Z2 Z4": 0.7}
    run = ptvmc.evolve(PauliSum(terms, 6), ptvmc.product_state(NETWORK, "+x", key=KEY), [0, 3], dt=1, sampler=FullSum())
    assert run.compressions == ()
    assert dense.infidelity(run.state.to_vector(), dense.evolved(dense.matrix(terms, 6), np.ones(64), 3)) < 1e-26


@pytest.mark.parametrize(("scheme", "order"), [("S-LPE-1", 1), ("S-PPE-2", 2), ("S-LPE-3", 3), ("PPE-6", 4)])
def test_the_order_with_a_changing_hamiltonian(scheme, order):
    def field(t):
        return np.cos(8 * t)

    ramp = Schedule([0, 0.4], [2, -1])
    exact = dense.integrated(lambda t: ramp(t) * Z_MATRIX + field(t) * X_MATRIX, START, [0, 0.4])[-1]
    runs = [evolve([(Z, ramp), (X, field)], [0, 0.4], dt=dt, scheme=scheme, exact=dt < 0.1) for dt in (0.1, 0.05)]
    coarse, fine = (dense.infidelity(run.state.to_vector(), exact) for run in runs)
    assert np.log2(coarse / fine) / 2 == pytest.approx(order, abs=0.25)
    assert runs[1].exact.integration[-1] == pytest.approx(fine, rel=0.05)
    assert runs[1].energy.mean[-1] == pytest.approx(dense.mean(-Z_MATRIX + field(0.4) * X_MATRIX, exact), abs=0.05)


@pytest.mark.parametrize("declared", ["by a schedule", "as breakpoints"])
def test_a_pulse_much_shorter_than_dt(declared):
    pulse = Schedule([0.33, 0.33, 0.331, 0.331], [0, 50, 50, 0])
    coefficient, breakpoints = (pulse, ()) if declared == "by a schedule" else (lambda t: pulse(t), [0.33, 0.331])
    run = evolve([Z, (X, coefficient)], [0, 1], dt=0.5, breakpoints=breakpoints)
    exact = dense.integrated(lambda t: Z_MATRIX + pulse(t) * X_MATRIX, START, [0, 1], pulse.times)[-1]
    assert dense.infidelity(run.state.to_vector(), exact) < 1e-11
    assert dense.infidelity(dense.evolved(Z_MATRIX, START, 1), exact) > 1e-3
    assert {c.t for c in run.compressions} == {0.331}


def test_a_schedule():
    schedule = Schedule([1, 2, 2, 4], [0, 1, 3, 4])
    assert [schedule(t) for t in (0, 1.5, 2, 3, 9)] == [0, 0.5, 3, 3.5, 4]
    with pytest.raises(ValueError, match="at most twice"):
        Schedule([1, 1, 1], [0, 1, 2])


def test_imaginary_time():
    run = evolve(H, [0, 0.3, 0.6], dt=0.05, mode="imaginary", exact=True)
    exact = scipy.linalg.expm(-0.6 * MATRIX) @ START
    assert dense.infidelity(run.state.to_vector(), exact) == pytest.approx(run.exact.total[-1], rel=1e-3)
    assert run.exact.total[-1] < 1e-9
    assert run.energy.mean[-1] == pytest.approx(dense.mean(MATRIX, exact), abs=1e-4)
    assert run.energy_drift.mean[-1] < -1


def test_chains_start_anew_after_a_diagonal_step_in_imaginary_time():
    options = {"sampler": SAMPLER, "key": KEY}
    first = ptvmc.step(ising(1.5), ptvmc.product_state(NETWORK, "+x", key=KEY), 0.02, **options)
    run = ptvmc.evolve(RING.operator({"ZZ": -1}), first, [0, 1], dt=1, mode="imaginary", **options)
    matrix = dense.matrix(RING.operator({"ZZ": -1}).terms, 6)
    exact = dense.mean(matrix, scipy.linalg.expm(-matrix) @ first.state.to_vector())
    assert run.energy.mean[-1] == pytest.approx(exact, abs=4 * run.energy.error[-1])
    assert run.infidelity_estimate[-1] == first.infidelity_estimate


def test_exact_gives_the_three_infidelities():
    psi0, scheme = ptvmc.product_state(NETWORK, "+x", key=KEY), productexp.scheme("S-PPE-2")
    matrix, observables = dense.matrix(ising(1.5).terms, 6), {"O": PauliSum({"Y0 Z1": 1}, 6)}
    options = {"sampler": SAMPLER, "key": KEY, "observables": observables, "scheme": scheme}
    run = ptvmc.evolve(ising(1.5), psi0, [0, 0.1], dt=0.05, exact=True, **options)
    exact, ideal, found = dense.evolved(matrix, np.ones(64), 0.1), np.ones(64), run.state.to_vector()
    for _ in range(2):
        ideal = dense.scheme_step(scheme, matrix, ideal, 0.05, centred=True)
    expected = [dense.infidelity(*pair) for pair in ((found, exact), (ideal, exact), (found, ideal))]
    assert [run.exact.total[1], run.exact.integration[1], run.exact.optimization[1]] == pytest.approx(
        expected, rel=1e-5
    )
    assert run.exact.expect["O"][1] == pytest.approx(dense.mean(dense.matrix({"Y0 Z1": 1}, 6), exact))


@pytest.mark.filterwarnings("ignore:.*energy has drifted")
def test_exact_warns_of_a_long_step():
    with pytest.warns(ptvmc.AccuracyWarning, match="scheme alone is off.*smaller dt"):
        evolve(H, [0, 0.6], dt=0.2, scheme="S-LPE-1", exact=True)


@pytest.mark.filterwarnings("ignore:.*tolerance is below the noise")
@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_adaptive_steps_need_half_the_compressions_on_a_pulse(sampled):
    pulse, times = Schedule([1.8, 1.9, 2.0], [0.02, 8, 0.02]), [0, 4]
    if sampled:
        rest, drive, psi0 = (
            RING.operator({"ZZ": -0.1}),
            RING.operator({"X": 1}),
            ptvmc.product_state(NETWORK, "+x", key=KEY),
        )
        scheme, options = "S-PPE-3", {"sampler": SAMPLER, "key": KEY, "tolerance": 1e-3}
    else:
        rest, drive, psi0, scheme, options = Z, X, full(), "S-PPE-2", {"sampler": FullSum(), "tolerance": 3e-4}
    run, start = ptvmc.evolve([rest, (drive, pulse)], psi0, times, scheme=scheme, **options), psi0.to_vector()
    rest, drive = (dense.matrix(operator.terms, operator.n_sites) for operator in (rest, drive))
    exact = dense.integrated(lambda t: rest + pulse(t) * drive, start, times, pulse.times)[-1]
    error = dense.infidelity(run.state.to_vector(), exact)

    # The longest fixed step that is too poor even on state vectors, where no fit adds to its error.
    def fixed(steps):
        settings = {"dt": 4 / steps, "scheme": scheme, "centred": True, "breakpoints": pulse.times}
        return productexp.evolve([rest, (drive, pulse)], start, times, **settings)

    enough = next(n for n in itertools.count(40, 20) if dense.infidelity(fixed(n).final_state, exact) <= error)
    too_few = fixed(enough - 20).steps * (4 if sampled else 1)
    print(f"{len(run.compressions)} compressions against over {too_few}, for an infidelity of {error:.1e}")
    assert error < 1e-4
    assert any(c.substep == -1 for c in run.compressions)  # the trials count too
    assert len(run.compressions) <= too_few / 2


def test_a_smaller_tolerance_gives_a_smaller_error():
    exact = dense.evolved(MATRIX, START, 1)
    for tolerance in (1e-3, 1e-5):
        run = evolve(H, [0, 1], tolerance=tolerance, scheme="S-PPE-2")
        steps = len({c.t for c in run.compressions})
        assert tolerance / 10 < dense.infidelity(run.state.to_vector(), exact) ** 0.5 < steps * tolerance


def test_a_tolerance_below_the_noise_ends_and_says_why():
    psi0 = ptvmc.product_state(NETWORK, "+x", key=KEY)
    with pytest.warns(ptvmc.AccuracyWarning, match="tolerance is below the noise.*more samples"):
        run = ptvmc.evolve(ising(1.5), psi0, [0, 0.2], tolerance=1e-14, sampler=SAMPLER, key=KEY)
    exact = dense.evolved(dense.matrix(ising(1.5).terms, 6), np.ones(64), 0.2)
    assert len(run.compressions) < 100
    assert dense.infidelity(run.state.to_vector(), exact) < 1e-6
