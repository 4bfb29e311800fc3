"""The accuracy that the example promises."""

import numpy as np
import pytest

from benchmarks.accuracy import example

# X and ZZ at t = 0, 0.025, …, 0.25, from QuTiP 5.3 sesolve with rtol 1e-11.
EXACT = {
    "X": [
        1,
        0.9951624,
        0.9824841,
        0.9666802,
        0.9533542,
        0.9467270,
        0.9480924,
        0.9556211,
        0.9654969,
        0.9737665,
        0.9779952,
    ],
    "ZZ": [
        0,
        0.0147257,
        0.0533184,
        0.1014255,
        0.1419899,
        0.1621630,
        0.1580067,
        0.1350894,
        0.1050275,
        0.0798548,
        0.0669827,
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_example_follows_the_exact_state(seed):
    run, infidelities = example(seed=seed)
    print(f"seed {seed}: {infidelities['total'][-1]:.1e}")
    assert infidelities["total"][-1] < 1e-5
    assert infidelities["optimization"][-1] < run.infidelity_estimate[-1]
    for name, exact in EXACT.items():
        np.testing.assert_array_less(np.abs(run.expect[name].mean - exact), 4 * run.expect[name].error + 2e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*energy has drifted")
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("scheme", ["S-LPE-2", "S-LPE-3", "S-PPE-2"])
def test_other_schemes_follow_their_own_state_vector(scheme, centred):
    assert example(scheme, centred)[1]["optimization"].max() < 1e-4
