import dense
import jax
import numpy as np
import psutil
import pytest
from problems import KEY, NETWORK, RING, SAMPLER, START, TERMS, assert_follows, ising

import productexp
import ptvmc
from ptvmc import CNN, Lattice
from vmcfid import FullSum, Metropolis, PauliSum, State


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


@pytest.fixture
def compilations():
    events = []

    def listener(event, *_, **__):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)


def test_nothing_compiles_in_a_sweep_or_with_a_changing_field(compilations):
    options = {"dt": 0.02, "sampler": SAMPLER, "key": KEY}
    run = ptvmc.evolve(ising(1.0), ptvmc.product_state(NETWORK, "+x", key=KEY), [0, 0.04], **options)
    jax.jit(lambda x: x + 1)(0.0)
    assert compilations  # the listener hears
    compilations.clear()
    for coupling in (0.7, 0.4, 0.0):
        run = ptvmc.evolve(coupling * RING.operator({"ZZ": 1}) + RING.operator({"X": 1}), run, [0, 0.04], **options)
    ptvmc.evolve([RING.operator({"ZZ": -1}), (RING.operator({"X": 1}), np.cos)], run, [0, 0.04], **options)
    assert compilations == []


def test_over_200_steps_nothing_compiles_and_memory_stays_flat(compilations):
    seen = []

    def callback(snapshot):
        seen.append((len(compilations), len(jax.live_arrays()), psutil.Process().memory_info().rss))

    H = [RING.operator({"ZZ": -0.1}), (RING.operator({"X": 1}), lambda t: 3 + np.sin(t))]
    psi0, options = ptvmc.product_state(NETWORK, "+x", key=KEY), {"sampler": SAMPLER, "key": KEY, "scheme": "S-PPE-2"}
    ptvmc.evolve(H, psi0, np.linspace(0, 2, 11), dt=0.01, callback=callback, **options)
    compiled, arrays, memory = np.transpose(seen)
    assert len(seen) == 201
    assert compiled[-1] == compiled[2]
    assert arrays[-1] <= arrays[20] + 5
    assert memory[-1] - memory[20] < 30e6


def test_single_steps_and_two_legs_repeat_a_run_bit_for_bit():
    psi0, options = ptvmc.product_state(NETWORK, "+x", key=KEY), {"sampler": SAMPLER, "key": KEY}
    times = np.arange(5) / 64
    whole = ptvmc.evolve(ising(1.5), psi0, times, dt=1, **options)
    half = ptvmc.evolve(ising(1.5), psi0, times[:3], dt=1, **options)
    snapshot = ptvmc.step(ising(1.5), ptvmc.step(ising(1.5), half, 1 / 64, **options), 1 / 64, **options)
    assert (snapshot.t, len(snapshot.compressions)) == (times[-1], 2)
    assert snapshot.infidelity_estimate == whole.infidelity_estimate[-1] > half.infidelity_estimate[-1]
    for state in (snapshot.state, ptvmc.evolve(ising(1.5), half, times[2:], dt=1, **options).state):
        np.testing.assert_array_equal(state.to_vector(), whole.state.to_vector())


def test_a_callback_sees_every_step_and_can_end_the_run(tmp_path):
    seen = []

    def callback(snapshot):
        seen.append((round(snapshot.t, 9), len(snapshot.compressions), snapshot.energy is not None))
        if snapshot.t > 0.05:
            raise StopIteration

    H, psi0 = PauliSum(TERMS, 3), State.from_vector(START)
    run = ptvmc.evolve(H, psi0, [0, 0.04, 0.08], dt=0.02, sampler=FullSum(), callback=callback)
    assert seen == [(0, 0, True), (0.02, 2, False), (0.04, 2, True), (0.06, 2, False)]
    assert (run.times.tolist(), run.state_time) == ([0, 0.04], pytest.approx(0.06))
    assert run.energy_drift.mean.tolist() == [0, pytest.approx(0, abs=1e-6)]
    assert run.plot(tmp_path / "run.svg").axes[-1].get_ylabel() == "infidelity"
    assert (tmp_path / "run.svg").stat().st_size > 1000


@pytest.mark.filterwarnings("ignore::vmcfid.SamplingWarning")
@pytest.mark.parametrize(
    ("term", "start", "observable", "exact"),
    [("X", "+z", "Z", np.cos), ("Y", "+x", "Z", lambda x: -np.sin(x)), ("Z", "+x", "Y", np.sin)],
)
def test_one_spin(term, start, observable, exact):
    site, times = Lattice(1), np.linspace(0, 1.2, 7)
    psi0 = ptvmc.product_state(ptvmc.default_network(site, site.operator({term: 1}), start), start, key=KEY)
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
    with pytest.warns(ptvmc.AccuracyWarning, match="built up an infidelity.*a larger network"):
        ptvmc.evolve(ising(1.0), psi0, times, **options)


def test_a_step_that_is_too_long_shows_in_the_energy():
    with pytest.warns(ptvmc.AccuracyWarning, match="energy has drifted.*smaller dt"):
        ptvmc.evolve(PauliSum(TERMS, 3), State.from_vector(START), [0, 0.6], scheme="LPE-1", dt=0.2, sampler=FullSum())


def test_chains_that_do_not_mix_warn():
    cat = State.from_vector(
        np.exp((dense.configurations(3)[:, :2].sum(axis=1)) ** 2 * 2.5 + 9 * dense.configurations(3)[:, 2])
    )
    with pytest.warns(ptvmc.AccuracyWarning, match="hardly mix.*sweep_size"):
        ptvmc.evolve(PauliSum({"Z0": 1}, 3), cat, [0, 1], dt=1, key=KEY, observables={"Z": PauliSum({"Z0": 1}, 3)})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"H": PauliSum({"X0": 1j}, 3)}, "H must be Hermitian"),
        ({"H": PauliSum({"X0": 1}, 4)}, "H acts on 4 sites"),
        ({"psi0": START}, "psi0 must be"),
        ({"times": [1, 0]}, "times must increase"),
        ({"dt": 0}, "dt must be"),
        ({"dt": None}, "dt, or a tolerance"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"exact": True, "sampler": Metropolis(magnetization=1)}, "one sector only"),
        ({"mode": "complex"}, "mode must be"),
        ({"H": [(PauliSum(TERMS, 3), 1j)]}, "coefficient of term 0"),
        ({"H": [(PauliSum(TERMS, 3), lambda t: np.nan)]}, "got nan at t = 0"),
        ({"gates": {2: [ptvmc.Gate("X", 0)]}}, "gates at t = 2, but the run goes from 0 to 1"),
        ({"gates": [ptvmc.Gate("X", 0)]}, "must map times"),
        ({"gates": {1: [ptvmc.Gate("X", 3)]}}, "acts on site 3"),
        ({"key": None}, "key must be"),
        ({"observables": {"m": np.eye(8)}}, "observable 'm'"),
    ],
)
def test_bad_arguments(changes, cause):
    arguments = {"H": PauliSum(TERMS, 3), "psi0": State.from_vector(START), "times": [0, 1], "dt": 0.1, "key": KEY}
    with pytest.raises((TypeError, ValueError), match=cause):
        ptvmc.evolve(**arguments | changes)
