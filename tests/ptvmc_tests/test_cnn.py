import itertools

import dense
import jax
import numpy as np
import pytest
import scipy.linalg
from models import nudged

import ptvmc
import vmcfid
from ptvmc import CNN, Lattice
from vmcfid._estimators.target import Target
from vmcfid._fitting.least_squares import LeastSquares
from vmcfid._sampling.samplers import Samples

KEY = jax.random.key(0)
NETWORKS = {
    "paper 4x4": CNN(Lattice((4, 4)), (5, 4, 3), 3),
    "paper 10x10": CNN(Lattice((10, 10)), (5, 4, 3), 6),
    "open, biased": CNN(Lattice((5, 3), periodic=False), (2, 3), 4, flip_symmetric=False, nodes=True),
    "small, wide kernel": CNN(Lattice((2, 3)), (3, 2), 5),
    "open chain": CNN(Lattice(7, periodic=False), (2,), 3),
    "cube": CNN(Lattice((3, 2, 4)), (2, 2), 2, translation_invariant=False),
}


def direct(network, parameters, x):
    """The network by its definition: a sum over shifted copies of each layer's input."""
    shape = network.lattice.shape
    h = x.reshape(len(x), *shape, 1).astype(complex)
    for layer in range(len(network.channels)):
        kernel = np.asarray(parameters[f"kernel_{layer}"])
        window = kernel.shape[:-2]
        widths = [(0, 0), *(((k - 1) // 2, k // 2) for k in window), (0, 0)]
        padded = np.pad(h, widths, mode="wrap" if network.lattice.periodic else "constant")
        z = sum(
            padded[:, *(slice(o, o + n) for o, n in zip(offset, shape, strict=True))] @ kernel[offset]
            for offset in itertools.product(*map(range, window))
        )
        z = (z.reshape(len(x), -1, z.shape[-1]) + np.asarray(parameters.get(f"bias_{layer}", 0))).reshape(z.shape)
        h = z**2 / 2 - z**4 / 12 + z**6 / 45 if layer == 0 else z - z**3 / 3 + 2 * z**5 / 15
    h = h.reshape(len(x), -1, h.shape[-1]) / x.shape[1] ** 0.5
    output, linear = ((h * np.asarray(parameters.get(name, 0))).sum(axis=(1, 2)) for name in ("output", "linear"))
    return output + np.log(1 + linear)


def state_and_samples(network, count=9):
    state = nudged(ptvmc.product_state(network, "+x", key=KEY), 0.02)
    return state, np.random.default_rng(0).choice(np.int8([1, -1]), (count, network.lattice.n_sites))


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_against_a_direct_convolution(network):
    state, x = state_and_samples(network)
    expected = direct(network, state.parameters, x)
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(state.log_amplitude(x), expected, rtol=1e-12, atol=0)
    np.testing.assert_allclose(jax.jit(network.apply)({"params": state.parameters}, x), expected, rtol=1e-12, atol=0)
    assert state.n_parameters == network.n_parameters


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_jacobian_against_finite_differences(network):
    state, x = state_and_samples(network)
    rows = jax.jit(state.model.jacobian, static_argnums=2)(state.parameters, x, np.float64)
    for seed, (name, leaf) in enumerate(state.parameters.items()):
        step = 1e-7 * dense.complex_normal(seed, *leaf.shape)
        ahead, behind = (direct(network, state.parameters | {name: leaf + s}, x) for s in (step, -step))
        np.testing.assert_allclose(np.tensordot(rows[name], step, step.ndim), (ahead - behind) / 2, rtol=1e-6)


def test_mixed_precision_keeps_the_gram_matrix_within_its_tolerance():
    state, x = state_and_samples(NETWORKS["paper 4x4"], 1024)

    def gram(mixed, tolerance):
        sampler = vmcfid.Metropolis(mixed_precision=mixed)
        problem = LeastSquares(*Target.checked(state, state, None, None), sampler, Samples(x, x))
        return np.asarray(problem.linearise(problem.start).gram(tolerance))

    exact = gram(False, 0.0)
    trace = np.trace(exact).real
    assert np.linalg.norm(gram(True, 0.0) - exact, 2) < 1e-5 * trace
    # With the damping at which 32 bits are first allowed, rounding may change a step only modestly.
    damping = 1.1e-8 * trace * np.eye(len(exact))
    ratios = scipy.linalg.eigvalsh(gram(True, trace) + damping, gram(True, 0.0) + damping)
    assert 1e-4 < np.abs(ratios - 1).max() < 0.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: CNN((4, 4)), "lattice must be"),
        (lambda: CNN(Lattice(4), channels=()), "channels must be"),
        (lambda: CNN(Lattice(4), kernel=0), "kernel must be"),
        (lambda: ptvmc.product_state(CNN(Lattice(4)), "up", key=KEY), r"\+x, -x"),
        (lambda: ptvmc.product_state(CNN(Lattice(4)), ["+x"] * 3, key=KEY), "each of the 4 sites"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
