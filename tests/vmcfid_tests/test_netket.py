"""Importing NetKet sets a global device mesh, so these run by themselves, in `nox -s netket`."""

import dense
import jax
import numpy as np
import pytest

import vmcfid
from vmcfid import FullSum, PauliSum, State

pytestmark = pytest.mark.netket
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def nk():
    import netket

    return netket


@pytest.fixture(scope="module")
def space(nk):
    return nk.hilbert.Spin(0.5, 4)


@pytest.fixture(scope="module")
def U(nk, space):
    local = [0.2 * dense.complex_normal(seed, 4, 4) for seed in range(2)]
    return nk.operator.LocalOperator(space, local, [[2, 0], [1, 3]], constant=1.0)


def mc_state(nk, space, seed):
    model = nk.models.RBM(alpha=2, param_dtype=complex, kernel_init=jax.nn.initializers.normal(0.1))
    return nk.vqs.MCState(nk.sampler.MetropolisLocal(space), model, n_samples=512, seed=seed, sampler_seed=seed)


def test_operators_have_netkets_own_matrices(nk, space, U):
    chain = nk.graph.Chain(4)
    ising = nk.operator.Ising(space, chain, h=0.7)
    strings = nk.operator.PauliStrings(space, ["XYZI", "IIYI", "XYZI"], [0.3j, 2, 1])
    for operator in (
        U,
        U.to_numba_operator(),
        ising,
        strings,
        nk.operator.Heisenberg(space, chain),
        nk.operator.SumOperator(ising, strings, coefficients=[2, 1j]),
        nk.operator.ProductOperator(U, strings, coefficient=0.5j),
        nk.operator.spin.sigmap(space, 1) @ nk.operator.spin.sigmay(space, 2),
    ):
        np.testing.assert_allclose(PauliSum.from_netket(operator).to_dense(), operator.to_dense(), atol=1e-12)


def test_an_operator_that_only_lists_its_connections(nk, space, U):
    class Scrambled(nk.operator.DiscreteOperator):
        dtype = complex

        def get_conn_padded(self, x):
            connected, elements = (np.asarray(part) for part in U.get_conn_padded(x))
            connected = np.concatenate([connected, 0 * connected, connected], axis=1)
            elements = np.concatenate([elements / 4, 0 * elements, 3 * elements / 4], axis=1)
            order = np.random.default_rng(0).permutation(elements.shape[1])
            return connected[:, order], elements[:, order]

    np.testing.assert_allclose(PauliSum.from_netket(Scrambled(space)).to_dense(), U.to_dense(), atol=1e-12)


def test_infidelity_is_netkets(nk, space, U):
    psi, phi = mc_state(nk, space, 0), mc_state(nk, space, 1)
    np.testing.assert_allclose(State.from_netket(psi).to_vector(), psi.to_array(), atol=1e-14)
    exact = dense.infidelity(np.array(psi.to_array()), U.to_dense() @ np.array(phi.to_array()))
    assert vmcfid.infidelity(psi, phi, U=U, sampler=FullSum()).mean == pytest.approx(exact, abs=1e-12)
    sampled = vmcfid.infidelity(psi, phi, U=U, sampler=vmcfid.Metropolis(), key=KEY)
    assert sampled.mean == pytest.approx(exact, abs=4 * sampled.error)
    psi.n_samples = phi.n_samples = 2**14
    theirs = psi.expect(nk.observable.InfidelityOperator(phi))
    assert abs(theirs.mean - vmcfid.infidelity(psi, phi, sampler=FullSum()).mean) < 5 * theirs.error_of_mean < 2e-3


def test_a_full_sum_is_netkets(nk, space):
    # One state is real, because NetKet 3.23's full sum conjugates it twice.
    models = (nk.models.RBM(param_dtype=t, kernel_init=jax.nn.initializers.normal(0.2)) for t in (float, complex))
    psi, phi = (nk.vqs.FullSumState(space, model, seed=seed) for seed, model in enumerate(models))
    theirs = psi.expect(nk.observable.InfidelityOperator(phi)).mean
    assert 1e-3 < vmcfid.infidelity(psi, phi, sampler=FullSum()).mean == pytest.approx(float(theirs), abs=1e-12)


def test_a_fitted_state_goes_back(nk, space, U):
    psi = mc_state(nk, space, 0)
    before = np.array(psi.to_array())
    back = vmcfid.compress(psi, psi, U=U, sampler=vmcfid.Metropolis(), key=KEY).state.to_netket(psi)
    assert dense.infidelity(np.array(back.to_array()), U.to_dense() @ before) < 1e-8
    np.testing.assert_array_equal(psi.to_array(), before)
    value = back.expect(nk.operator.spin.sigmaz(space, 0))
    expected = dense.mean(dense.matrix({"Z0": 1}, 4), U.to_dense() @ before)
    assert abs(value.mean - expected) < 5 * value.error_of_mean


def test_netkets_models_and_our_dynamics_work_beside_it(nk, space):
    import ptvmc

    assert State.from_module(nk.models.Jastrow(), 4, key=KEY).n_parameters == 6
    ring = ptvmc.Lattice(4)
    H, Y = nk.operator.Ising(space, nk.graph.Chain(4), h=1), nk.operator.spin.sigmay(space, 1)
    psi0 = ptvmc.product_state(ptvmc.default_network(ring, [H, Y]), "+x", key=KEY)
    run = ptvmc.evolve([H, (Y, np.cos)], psi0, [0, 0.1], dt=0.02, key=KEY, observables={"Y": Y})
    exact = dense.integrated(lambda t: H.to_dense() + np.cos(t) * Y.to_dense(), np.ones(16), [0, 0.1])[-1]
    assert dense.infidelity(run.state.to_vector(), exact) < 1e-6
    assert run.expect["Y"].mean[-1] == pytest.approx(dense.mean(Y.to_dense(), exact), abs=4 * run.expect["Y"].error[-1])


def test_other_hilbert_spaces_are_refused_by_name(nk):
    for space, name in (
        (nk.hilbert.Fock(1, 4), "Fock"),
        (nk.hilbert.Qubit(4), "Qubit"),
        (nk.hilbert.Spin(1, 4), r"Spin\(s=1,"),
        (nk.hilbert.Spin(0.5, 4, total_sz=0), "constrained"),
        (nk.hilbert.Spin(0.5, 4, inverted_ordering=True), "inverted"),
    ):
        with pytest.raises(ValueError, match=name):
            PauliSum.from_netket(nk.operator.LocalOperator(space, constant=1.0))
