"""`infidelity_estimate` against the truth, on purpose with networks and samples that are too few."""

import numpy as np
import pytest
from problems import KEY, RING, SAMPLER, ising

import ptvmc
from ptvmc import CNN, RBM, Lattice
from ptvmc._dynamics.position import Position
from ptvmc._dynamics.results import Event
from ptvmc._physics.frame import Frame
from vmcfid import Metropolis, PauliSum, State, WarmStart

TILTED, XXZ = {"ZZ": -1, "X": -2, "Z": -0.5}, {"XX": 1, "YY": 1, "ZZ": 0.5}
SQUARE, CHAIN = Lattice((4, 4)), Lattice(14)
# With 14 and 16 sites and these samples, the fits are checked by Markov chains and not by a sum.
CASES = {
    "one channel": (CNN(SQUARE, (1,), 2), {"ZZ": -1, "X": -1}, "+x", 1024, {}),
    "too small, S-LPE-2": (CNN(SQUARE, (2, 2)), {"ZZ": -1, "X": -1}, "+x", 1024, {"scheme": "S-LPE-2"}),
    "peaked": (CNN(SQUARE, flip_symmetric=False), TILTED, "+x", 2048, {}),
    "few samples": (CNN(CHAIN, (6, 4), 7, nodes=True), {"ZZ": -1, "X": -1}, "+x", 256, {}),
    "too small, Néel": (CNN(CHAIN, (3, 2)), XXZ, "neel", 1024, {"scheme": "PPE-2", "dt": 0.02}),
    "imaginary time": (CNN(CHAIN, (2,)), {"ZZ": -1, "X": -0.7}, "+x", 1024, {"mode": "imaginary"}),
    "small RBM": (RBM(Lattice(10), 1), TILTED, "+z", 1024, {"scheme": "LPE-3", "dt": 0.02}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ptvmc.AccuracyWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_never_below_a_third(case):
    network, terms, start, samples, options = CASES[case]
    H, psi0 = network.lattice.operator(terms), ptvmc.product_state(network, start, key=KEY)
    options = {"dt": 0.025, "sampler": Metropolis(samples), "max_step_infidelity": 0.5} | options
    try:
        run = ptvmc.evolve(H, psi0, np.linspace(0, 0.5, 6), key=KEY, exact=True, **options)
    except ptvmc.AccuracyError as error:
        run = error.run
    ratios = run.infidelity_estimate[1:] / run.exact.optimization[1:]
    print(f"\n{case}: {run.exact.optimization[-1]:.1e} at t = {run.times[-1]:g}, estimate over truth {ratios.round(1)}")
    assert len(ratios) >= 2
    assert min(ratios) > 1 / 3


@pytest.mark.filterwarnings("ignore:.*(built up an infidelity|hardly mix)")
@pytest.mark.parametrize("finders", [0, 3])
def test_weight_that_the_chains_miss_is_reported(finders):
    vector = np.ones(2048)
    vector[5] = 100
    chains = np.random.default_rng(0).choice(np.int8([1, -1]), (512, 11))
    chains[:, 0] = -1
    chains[:finders] = [1] * 8 + [-1, 1, -1]
    position = Position(State.from_vector(vector), Frame((0,) * 11), warm_start=WarmStart(chains, None, 1e-4))
    with pytest.warns(ptvmc.AccuracyWarning, match=r"weight of 0\.83 on configurations that the Markov chains miss"):
        run = ptvmc.evolve(
            PauliSum({"Z0": 1}, 11), ptvmc.Snapshot._of(Event(position, [])), [0], dt=1, sampler=SAMPLER, key=KEY
        )
    assert run.infidelity_estimate[0] == pytest.approx(1e4 / (1e4 + 2047), abs=0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(energy has drifted|hardly mix)")
def test_too_few_samples_are_named_as_the_cause():
    psi0 = ptvmc.product_state(CNN(RING, (4, 3)), "+x", key=KEY)
    options = {"sampler": Metropolis(16), "key": KEY, "max_step_infidelity": 1, "exact": True}
    with pytest.warns(ptvmc.AccuracyWarning, match="built up an infidelity.*use more samples"):
        run = ptvmc.evolve(ising(1.5), psi0, np.linspace(0, 1, 6), dt=0.05, **options)
    np.testing.assert_array_less(run.exact.optimization, 3 * run.infidelity_estimate + 1e-20)
