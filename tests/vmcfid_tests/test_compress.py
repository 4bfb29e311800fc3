import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen
from models import U_TERMS, V_TERMS, nudged, rbm

import vmcfid
from vmcfid import FullSum, Metropolis, NaturalGradient, PauliSum, State, compress
from vmcfid._fitting import problem as _problem

KEY = jax.random.key(0)
SAMPLERS = [FullSum(), Metropolis(2048)]
NEAR = {"I": 1.0, "X0": 0.01j, "Y1 Z2": 0.02, "Y3": -0.01j, "Z0 Z1": 0.05j}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("v_terms", [None, NEAR, V_TERMS], ids=["no V", "near the identity", "far from it"])
def test_an_exact_fit_is_found(v_terms, sampler):
    phi = State.from_vector(1 + 0.3 * dense.complex_normal(0, 16))
    fit = compress(phi, phi, U=PauliSum(U_TERMS, 4), V=v_terms and PauliSum(v_terms, 4), sampler=sampler, key=KEY)
    expected = np.linalg.solve(dense.matrix(v_terms or {"I": 1}, 4), dense.matrix(U_TERMS, 4) @ phi.to_vector())
    assert fit.converged
    assert dense.infidelity(fit.state.to_vector(), expected) < 1e-12
    assert fit.infidelity.mean < 1e-12 < fit.initial_infidelity
    assert len(fit.history) < 15


@pytest.mark.parametrize("kind", ["complex", "real", "mixed", "conjugate"])
def test_every_kind_of_parameters(kind):
    phi = rbm(0, kind=kind)
    fit = compress(nudged(phi, 0.05), phi, sampler=Metropolis(2048), key=KEY)
    assert fit.converged
    assert dense.infidelity(fit.state.to_vector(), phi.to_vector()) < 1e-9


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_state_onto_itself(sampler):
    fit = compress(rbm(0), rbm(0), sampler=sampler, key=KEY)
    assert (fit.converged, fit.history) == (True, ())
    assert fit.infidelity.mean < 1e-14
    assert fit.infidelity.error < 1e-14


@pytest.mark.usefixtures("checked_by_chains")
def test_a_hadamard_gate_is_fitted_as_well_with_samples():
    state, gate = rbm(0, 10, hidden=10, scale=0.15), {"X3": 1, "Z3": 1}
    target = dense.matrix(gate, 10) @ state.to_vector()
    fits = [compress(state, state, U=PauliSum(gate, 10), sampler=s, key=KEY) for s in (FullSum(), Metropolis(4096))]
    exact, sampled = (dense.infidelity(fit.state.to_vector(), target) for fit in fits)
    assert sampled < 3 * exact < 0.01
    assert fits[1].infidelity.mean == pytest.approx(sampled, rel=0.7)


@pytest.mark.filterwarnings("ignore::vmcfid.SamplingWarning")
@pytest.mark.parametrize("target", ["zeros", "elsewhere", "orthogonal"])
def test_hard_targets_never_get_an_untrue_small_infidelity(target):
    weights = dense.configurations(6).sum(axis=1)
    start, vector = {
        "zeros": (np.ones(64), (weights == 0) * 1.0),
        "elsewhere": (np.exp(weights), np.exp(weights) + np.exp(-weights)),
        "orthogonal": ((weights > 0) * 1.0, (weights < 0) * 1.0),
    }[target]
    fit = compress(State.from_vector(start), State.from_vector(vector), sampler=Metropolis(2048), key=KEY)
    true = dense.infidelity(fit.state.to_vector(), vector)
    assert fit.infidelity.mean > true / 3 - 1e-9
    assert true < 0.01 or not fit.converged


def test_repeated_samples_with_almost_no_damping():
    warm_start = vmcfid.WarmStart(None, None, 1e-14)
    optimizer = NaturalGradient(min_damping=1e-14)
    psi, phi = rbm(0, hidden=12), nudged(rbm(0, hidden=12), 1e-6)
    fit = compress(psi, phi, sampler=Metropolis(2048), key=KEY, optimizer=optimizer, warm_start=warm_start)
    assert dense.infidelity(fit.state.to_vector(), phi.to_vector()) < 1e-13


def test_a_model_that_is_too_small_says_so():
    phi = State.from_vector(dense.complex_normal(0, 64))
    fit = compress(rbm(0, 6, hidden=1), phi, sampler=FullSum())
    assert not fit.converged
    assert "too small" in fit.message
    assert fit.infidelity.mean == pytest.approx(dense.infidelity(fit.state.to_vector(), phi.to_vector()))


def test_overfitting_is_caught_on_other_samples():
    psi, phi = State.from_vector(np.ones(1024)), State.from_vector(1 + 0.3 * dense.complex_normal(0, 1024))
    fit = compress(psi, phi, sampler=Metropolis(128), key=KEY, optimizer=NaturalGradient(max_rounds=1))
    assert fit.history[-1].infidelity < 1e-10
    assert not fit.converged
    assert "more samples" in fit.message
    assert fit.infidelity.mean == pytest.approx(dense.infidelity(fit.state.to_vector(), phi.to_vector()), rel=0.5)


class Trap(linen.Module):
    """Its one parameter also sets a huge amplitude on all up, which the start makes rare."""

    @linen.compact
    def __call__(self, x):
        theta = self.param("theta", linen.initializers.zeros, (), complex)
        return theta * x[:, 0] + jnp.where((x == 1).all(axis=1), 3000 * theta**2 - 8, 0)


@pytest.fixture
def checked_by_chains(monkeypatch):
    """As a large system is. These small ones would be summed over."""
    monkeypatch.setattr(_problem, "_SUMMED", 0)


@pytest.mark.usefixtures("checked_by_chains")
def test_a_check_finds_an_error_on_rare_configurations():
    class Idle:
        def minimise(self, problem):
            return problem.sample(problem.start).state

    downs = (dense.configurations(8) < 0).sum(axis=1)
    vector = np.exp(-1.0 * downs)
    wrong = vector * np.where(downs >= 6, -1, 1)
    true = dense.infidelity(wrong, vector)
    assert true < 1 / 2048  # so rare that a check of 256 plain samples would seldom meet them
    psi, phi = State.from_vector(wrong), State.from_vector(vector)
    found = [
        compress(psi, phi, sampler=Metropolis(2048), key=key, optimizer=Idle()) for key in jax.random.split(KEY, 20)
    ]
    assert np.median([fit.infidelity.mean for fit in found]) == pytest.approx(true, rel=0.5)


def test_a_near_identity_v_does_not_crush_a_small_amplitude():
    def linear(amplitudes, x):
        return jnp.log(jnp.asarray(amplitudes)[(x < 0) @ np.array([8, 4, 2, 1])])

    X = PauliSum({"X0": 1, "X1": 1, "Y2": 1, "X3": 1}, 4)
    vector = 1 + 0.3 * dense.complex_normal(0, 16)
    vector[5] = 0.01j
    # The ZZ term hides at first that part of the misfit lies at the small amplitude.
    U, V, phi = 1 - 0.02j * X + PauliSum({"Z0 Z1": 0.1j}, 4), 1 + 0.02j * X, State.from_function(linear, vector, 4)
    fit = compress(phi, phi, U=U, V=V, sampler=FullSum(), optimizer=NaturalGradient(min_gain=0.2))
    assert dense.infidelity(fit.state.to_vector(), np.linalg.solve(V.to_dense(), U.to_dense() @ vector)) < 1e-12


def test_a_relative_target_stops_the_fit():
    fits = [
        compress(nudged(rbm(0), 0.05), rbm(0), sampler=FullSum(), optimizer=NaturalGradient(relative_target=share))
        for share in (1e-2, 1e-9)
    ]
    assert fits[1].infidelity.mean < 1e-9 * fits[0].initial_infidelity < fits[0].infidelity.mean
    assert fits[0].infidelity.mean < 1e-2 * fits[0].initial_infidelity


@pytest.mark.usefixtures("checked_by_chains")
def test_a_blow_up_off_the_samples_is_caught():
    psi = State.from_module(Trap(), 6, key=KEY)
    fit = compress(psi, psi, U=PauliSum({"I": 1, "Z0": 0.08}, 6), sampler=Metropolis(512), key=KEY)
    true = dense.infidelity(fit.state.to_vector(), dense.matrix({"I": 1, "Z0": 0.08}, 6) @ psi.to_vector())
    assert true < 0.01
    assert fit.infidelity.mean == pytest.approx(true, rel=0.7)


def test_running_out_of_iterations_is_a_failure():
    fit = compress(nudged(rbm(0), 0.05), rbm(0), sampler=FullSum(), optimizer=NaturalGradient(max_iterations=1))
    assert not fit.converged
    assert "max_iterations" in fit.message


def test_the_same_key_gives_the_same_bits():
    first, second = (compress(nudged(rbm(0), 0.05), rbm(0), sampler=Metropolis(2048), key=KEY) for _ in range(2))
    np.testing.assert_array_equal(first.state.to_vector(), second.state.to_vector())
    assert first.infidelity == second.infidelity
