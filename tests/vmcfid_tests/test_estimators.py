import dense
import jax
import numpy as np
import pytest
from models import U_TERMS, V_TERMS, nudged, rbm

import vmcfid
from vmcfid import ExactSampling, FullSum, Metropolis, PauliSum, State

KEYS = jax.random.split(jax.random.key(0), 100)
ESTIMATORS = ["smc", "cmc", "cv-smc", "cv-cmc"]
OPERATORS = {"U": PauliSum(U_TERMS, 4), "V": PauliSum(V_TERMS, 4)}
CORRELATED = Metropolis(2048, n_chains=64, sweep_size=2, burn_in=60)


def true_infidelity(psi, phi):
    return dense.infidelity(dense.matrix(V_TERMS, 4) @ psi.to_vector(), dense.matrix(U_TERMS, 4) @ phi.to_vector())


def close_pair(distance=0.05):
    target = 1 + 0.3 * dense.complex_normal(1, 16)
    psi = np.linalg.solve(dense.matrix(V_TERMS, 4), target * (1 + distance * dense.complex_normal(0, 16)))
    return State.from_vector(psi), State.from_vector(np.linalg.solve(dense.matrix(U_TERMS, 4), target))


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize("control", [-0.5, 0.3])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_full_sums_are_exact(estimator, control):
    psi, phi = rbm(0), rbm(1)
    estimate = vmcfid.infidelity(psi, phi, **OPERATORS, estimator=estimator, control=control, sampler=FullSum())
    assert (estimate.mean, estimate.error) == (pytest.approx(true_infidelity(psi, phi), abs=1e-13), 0)


@pytest.mark.parametrize("reweight", [True, False])
@pytest.mark.parametrize("sampler", [CORRELATED, ExactSampling(2048)], ids=["Metropolis", "exact"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_error_bars_of_the_infidelity(estimator, sampler, reweight):
    psi, phi = close_pair()
    options = {"estimator": estimator, "sampler": sampler, "reweight": reweight}
    estimates = [vmcfid.infidelity(psi, phi, **OPERATORS, **options, key=key) for key in KEYS]
    exact = true_infidelity(psi, phi)
    assert 0.7 < rms([(e.mean - exact) / e.error for e in estimates]) < 1.4


@pytest.mark.parametrize("reweight", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("estimator", ["cmc", *(pytest.param(e, marks=pytest.mark.slow) for e in ("smc", "cv-smc"))])
def test_error_bars_of_the_gradient(estimator, reweight):
    psi, phi = close_pair(0.1)
    exact = vmcfid.infidelity_gradient(psi, phi, **OPERATORS, sampler=FullSum()).mean
    options = {"estimator": estimator, "sampler": Metropolis(2048, n_chains=16, sweep_size=4), "reweight": reweight}
    gradients = [vmcfid.infidelity_gradient(psi, phi, **OPERATORS, **options, key=key) for key in KEYS]
    assert 0.7 < rms([(g.mean - exact) / g.error for g in gradients]) < 1.4


def test_only_control_variates_resolve_a_small_infidelity():
    psi, phi = close_pair(1e-4)
    exact, sampler = true_infidelity(psi, phi), ExactSampling(2048)
    errors = {
        e: vmcfid.infidelity(psi, phi, **OPERATORS, estimator=e, sampler=sampler, key=KEYS[0]).error for e in ESTIMATORS
    }
    assert max(errors["cv-smc"], errors["cv-cmc"]) < exact / 10
    assert min(errors["smc"], errors["cmc"]) > 10 * exact
    untuned = vmcfid.infidelity(psi, phi, **OPERATORS, control=0.0, sampler=sampler, key=KEYS[0])
    assert untuned.error == errors["cmc"]


def test_diagnostics_see_slow_chains():
    def estimate(sweep_size):
        sampler = Metropolis(4096, n_chains=256, sweep_size=sweep_size, burn_in=60)
        return vmcfid.infidelity(nudged(rbm(0, 8), 0.02), rbm(0, 8), sampler=sampler, key=KEYS[0])

    slow, fast = estimate(1), estimate(40)
    assert slow.r_hat > 1.05 > 1.02 > fast.r_hat
    assert slow.effective_samples < 1700
    assert fast.effective_samples == pytest.approx(4096, rel=0.25)
    assert fast.signal_to_noise == fast.mean / fast.error
