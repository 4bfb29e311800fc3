import dense
import jax
import numpy as np
import pytest
from models import RBM, U_TERMS, V_TERMS, rbm

import vmcfid
from benchmarks.plain import PlainCNN
from vmcfid import FullSum, PauliSum
from vmcfid._estimators.target import Target
from vmcfid._fitting.least_squares import LeastSquares
from vmcfid._sampling.samplers import Samples
from vmcfid._states import coordinates as _coordinates

KINDS = ["complex", "real", "mixed", "conjugate"]
U, V = PauliSum(U_TERMS, 4), PauliSum(V_TERMS, 4)


@pytest.mark.parametrize("estimator", ["smc", "cmc", "cv-smc"])
@pytest.mark.parametrize("v_terms", [None, V_TERMS], ids=["bare", "V"])
@pytest.mark.parametrize("kind", KINDS)
def test_gradient_against_finite_differences(kind, v_terms, estimator):
    psi, phi = rbm(0, kind=kind), rbm(1)
    gradient = vmcfid.infidelity_gradient(psi, phi, U=U, V=v_terms and V, estimator=estimator, sampler=FullSum()).mean
    left, target = dense.matrix(v_terms or {"I": 1}, 4), dense.matrix(U_TERMS, 4) @ phi.to_vector()

    def loss(name, change):
        parameters = psi.parameters | {name: psi.parameters[name] + change}
        return dense.infidelity(left @ np.exp(RBM(kind).apply({"params": parameters}, dense.configurations(4))), target)

    for seed, (name, leaf) in enumerate(psi.parameters.items()):
        direction = dense.complex_normal(seed, *leaf.shape)
        direction = direction if np.iscomplexobj(leaf) else direction.real
        slope = (loss(name, 1e-6 * direction) - loss(name, -1e-6 * direction)) / 2e-6
        assert gradient[name].dtype == leaf.dtype
        assert np.vdot(gradient[name], direction).real == pytest.approx(slope, abs=1e-8)


def test_a_convolution_is_differentiated_sample_by_sample():
    state = vmcfid.State.from_module(PlainCNN(2, 2, (2,)), 4, key=jax.random.key(0))
    x = dense.configurations(4)
    rows = jax.jit(state.model.jacobian, static_argnums=2)(state.parameters, x, float)
    step = jax.tree.map(lambda leaf: 1e-7 * dense.complex_normal(0, *leaf.shape), state.parameters)
    ahead, behind = (
        state.with_parameters(jax.tree.map(move, state.parameters, step)) for move in (np.add, np.subtract)
    )
    change = sum(jax.tree.leaves(jax.tree.map(lambda row, part: np.tensordot(row, part, np.ndim(part)), rows, step)))
    np.testing.assert_allclose(change, (ahead.log_amplitude(x) - behind.log_amplitude(x)) / 2, rtol=1e-6)


@pytest.mark.parametrize("kind", ["complex", "conjugate"])
def test_gram_matrix_against_finite_differences(kind):
    psi = rbm(0, kind=kind).apply_exponential(PauliSum({"Z0 Z1": 1, "Z2": 0.5j}, 4), 0.1)
    problem = LeastSquares(
        *Target.checked(psi, psi, U, V), FullSum(chunk_size=3), Samples(dense.configurations(4), None)
    )
    assert problem.holomorphic == (kind == "complex")
    gram = np.asarray(problem.linearise(problem.start).gram(0.0))
    assert len(gram) == psi.n_parameters * (1 if problem.holomorphic else 2)

    def vector(step):
        return dense.unit(dense.matrix(V_TERMS, 4) @ _coordinates.shifted(psi, step, problem.holomorphic).to_vector())

    u = vector(np.zeros(len(gram)))
    rows = np.array([(vector(step) - vector(-step)) / 2e-6 for step in 1e-6 * np.eye(len(gram))]).T
    rows -= np.outer(u, u.conj() @ rows)
    expected = rows.conj().T @ rows
    np.testing.assert_allclose(gram, expected if problem.holomorphic else expected.real, atol=1e-7)
