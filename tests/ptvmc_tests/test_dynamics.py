import dense
import jax
import numpy as np
import pytest
from models import RBM

import productexp
import ptvmc
from ptvmc import CNN, Lattice
from vmcfid import FullSum, Metropolis, PauliSum, State

KEY = jax.random.key(0)
TERMS = {"Z0 Z1": -1.0, "Z2": 0.4, "X0": 0.7, "Y1": -0.5, "X1 Y2": 0.6, "Y0 Z2": 0.3, "I": 2.0}
START = dense.unit(1 + 0.3 * dense.complex_normal(0, 8))
RING = Lattice(6)
NETWORK = CNN(RING, (4, 3))
SAMPLER = Metropolis(1024)


def ising(field):
    return RING.operator({"ZZ": -1.0, "X": -field})


def assert_follows(run, name, exact, slack=2e-4):
    np.testing.assert_array_less(np.abs(run.expect[name].mean - exact), 4 * run.expect[name].error + slack)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", ["LPE-2", "PPE-4", "S-LPE-1", "S-LPE-3", "S-LPE-4", "S-PPE-2", "S-PPE-3"])
def test_a_full_model_follows_the_formula_of_the_scheme(name, centred):
    times, H = [0.5, 0.54, 0.6], PauliSum(TERMS, 3)
    run = ptvmc.evolve(H, State.from_vector(START), times, scheme=name, dt=0.04, centred=centred, sampler=FullSum())
    expected = START
    for dt in (0.04, 0.03, 0.03):
        expected = dense.scheme_step(productexp.scheme(name), dense.matrix(TERMS, 3), expected, dt, centred)
    assert dense.infidelity(run.state.to_vector(), expected) < 1e-12
    assert run.times.tolist() == times
    assert len(run.compressions) == 3 * productexp.scheme(name).substeps


def test_a_sampled_quench_has_honest_errors():
    times, H, observables = np.linspace(0, 0.3, 4), ising(1.5), {"X": RING.average("X"), "YZ": RING.average("YZ")}
    psi0 = ptvmc.product_state(NETWORK, "+x", key=KEY)
    run = ptvmc.evolve(H, psi0, times, dt=0.02, sampler=SAMPLER, key=KEY, observables=observables, keep_states=True)
    exact = [dense.evolved(dense.matrix(H.terms, 6), np.ones(64), t) for t in times]
    for name, operator in observables.items():
        assert_follows(run, name, [dense.mean(dense.matrix(operator.terms, 6), vector) for vector in exact])
    errors = [dense.infidelity(state.to_vector(), vector) for state, vector in zip(run.states, exact, strict=True)]
    assert errors[-1] < 1e-5
    np.testing.assert_array_less(errors, 3 * run.infidelity_estimate + 1e-8)
    np.testing.assert_array_less(np.abs(run.energy.mean + 9), 4 * run.energy.error + 1e-9)


def test_nothing_compiles_after_the_first_step_or_in_a_sweep():
    compilations = []

    def listener(event, *_, **__):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    def run(field, steps):
        psi0 = ptvmc.product_state(NETWORK, "+x", key=KEY)
        compilations.clear()
        ptvmc.evolve(ising(field), psi0, np.arange(steps + 1) * 0.02, dt=0.02, sampler=SAMPLER, key=KEY)
        return len(compilations)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        assert run(1.0, 1) > 0
        assert run(0.7, 6) == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.filterwarnings("ignore::vmcfid.SamplingWarning")
@pytest.mark.parametrize(
    ("term", "start", "observable", "exact"),
    [("X", "+z", "Z", np.cos), ("Y", "+x", "Z", lambda x: -np.sin(x)), ("Z", "+x", "Y", np.sin)],
)
def test_one_spin(term, start, observable, exact):
    site, times = Lattice(1), np.linspace(0, 1.2, 7)
    psi0 = ptvmc.product_state(CNN(site, (2,), flip_symmetric=False), start, key=KEY)
    observables = {observable: site.average(observable)}
    run = ptvmc.evolve(
        site.operator({term: 1}), psi0, times, dt=0.02, sampler=SAMPLER, key=KEY, observables=observables
    )
    assert_follows(run, observable, exact(2 * times), 2e-3)


def test_an_eigenstate_stays_put():
    psi0 = ptvmc.product_state(NETWORK, "+x", key=KEY)
    run = ptvmc.evolve(RING.operator({"X": -1}), psi0, [0, 0.5], dt=0.1, sampler=SAMPLER, key=KEY)
    assert dense.infidelity(run.state.to_vector(), np.ones(64)) < 1e-20
    assert run.energy.mean == pytest.approx([-6, -6])


def test_a_rotated_start_and_a_second_leg():
    axes, chain = ["+z", "-y", "-z"], Lattice(3, periodic=False)
    H, observable = PauliSum(TERMS, 3), {"Y0 X2": 1.0}
    state = ptvmc.product_state(CNN(chain, (3, 2), flip_symmetric=False), axes, key=KEY)
    for times in ([0, 0.1], [0.1, 0.2]):
        run = ptvmc.evolve(H, state, times, dt=0.02, sampler=FullSum(), observables={"O": PauliSum(observable, 3)})
        state = run.state
    exact = dense.evolved(dense.matrix(TERMS, 3), dense.product_vector(axes), 0.2)
    assert dense.infidelity(state.to_vector(), exact) < 1e-9
    assert_follows(run, "O", [run.expect["O"].mean[0], dense.mean(dense.matrix(observable, 3), exact)], 1e-5)


@pytest.mark.parametrize(
    ("terms", "start", "remedy"),
    [
        ({"Z": 0.3}, "+x", "set flip_symmetric to false"),
        ({"X2": 0.3}, "+x", "set translation_invariant to false"),
        ({}, ["+x"] * 5 + ["-x"], "set translation_invariant to false"),
        ({}, "+z", "set flip_symmetric to false"),
    ],
)
def test_a_broken_symmetry_is_refused(terms, start, remedy):
    psi0 = ptvmc.product_state(NETWORK, start, key=KEY)
    with pytest.raises(ValueError, match=remedy):
        ptvmc.evolve(ising(1.0) + RING.operator(terms), psi0, [0, 1], dt=0.1, key=KEY)


@pytest.mark.filterwarnings("ignore:.*energy has drifted")
def test_a_failed_compression_keeps_the_results_and_a_poor_run_warns():
    psi0, times = ptvmc.product_state(CNN(RING, (1,), 1), "+x", key=KEY), np.linspace(0, 1, 11)
    options = {"dt": 0.05, "sampler": FullSum(), "observables": {"X": RING.average("X")}}
    with pytest.raises(ptvmc.AccuracyError, match="too small") as caught:
        ptvmc.evolve(ising(1.0), psi0, times, max_step_infidelity=1e-4, **options)
    run = caught.value.run
    assert 1 < len(run.times) == len(run.expect["X"].mean) < 11
    assert run.state_time >= run.times[-1]
    with pytest.warns(ptvmc.AccuracyWarning, match="built up an infidelity"):
        ptvmc.evolve(ising(1.0), psi0, times, **options)


def test_a_step_that_is_too_long_shows_in_the_energy():
    with pytest.warns(ptvmc.AccuracyWarning, match="energy has drifted.*smaller dt"):
        ptvmc.evolve(PauliSum(TERMS, 3), State.from_vector(START), [0, 0.6], scheme="LPE-1", dt=0.2, sampler=FullSum())


def test_chains_that_do_not_mix_warn():
    cat = State.from_vector(np.exp(dense.configurations(3).sum(axis=1) ** 2))
    with pytest.warns(ptvmc.AccuracyWarning, match="hardly mix.*sweep_size"):
        ptvmc.evolve(PauliSum({"Z0": 1}, 3), cat, [0, 1], dt=1, key=KEY, observables={"Z": PauliSum({"Z0": 1}, 3)})


def test_a_module_that_does_not_start_constant_is_no_product_state():
    assert ptvmc.product_state(RBM(scale=0.0), "+y", key=KEY, n_sites=4).n_sites == 4
    with pytest.raises(ValueError, match="not constant"):
        ptvmc.product_state(RBM(), "+x", key=KEY, n_sites=4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"H": PauliSum({"X0": 1j}, 3)}, "H must be Hermitian"),
        ({"H": PauliSum({"X0": 1}, 4)}, "H acts on 4 sites"),
        ({"psi0": START}, "psi0 must be"),
        ({"times": [1, 0]}, "times must increase"),
        ({"dt": 0}, "dt must be"),
        ({"scheme": "Taylor-2"}, "state vectors only"),
        ({"key": None}, "key must be"),
        ({"observables": {"m": np.eye(8)}}, "observable 'm'"),
    ],
)
def test_bad_arguments(changes, cause):
    arguments = {"H": PauliSum(TERMS, 3), "psi0": State.from_vector(START), "times": [0, 1], "dt": 0.1, "key": KEY}
    with pytest.raises((TypeError, ValueError), match=cause):
        ptvmc.evolve(**arguments | changes)
