"""The RBM, the ViT and the user's own modules."""

import itertools
import tempfile

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen
from models import nudged
from problems import KEY, RING, ising

import ptvmc
import vmcfid
from ptvmc import RBM, Lattice, ViT
from vmcfid import FullSum, PauliSum

VITS = {"periodic": ViT(Lattice((4, 6)), 2, 2, 3, 2, 2), "open": ViT(Lattice(5, periodic=False), 1, 2, 2, 1, 1)}


def samples(network):
    return np.random.default_rng(0).choice(np.int8([1, -1]), (7, network.lattice.n_sites))


def direct_rbm(parameters, x):
    p = jax.device_get(parameters)
    return np.exp(x @ p["field"]) * np.cosh(x @ p["weights"].T + p["bias"]).prod(axis=1)


def direct_vit(network, parameters, configuration):
    """The amplitude by the definition, one patch and one head at a time."""
    p, b, size = jax.device_get(parameters), network.patch, network.head_size
    grid = [side // b for side in network.lattice.shape]
    places, spins = list(itertools.product(*map(range, grid))), configuration.reshape(network.lattice.shape)
    h = np.array([spins[*(slice(b * k, b * k + b) for k in at)].ravel() @ p["embedding"] for at in places])
    h += p["position"]

    def layer(name, n, h):
        normalised = (h - h.mean(1, keepdims=True)) / np.sqrt(h.var(1, keepdims=True) + 1e-6)
        return (normalised if name in ("value", "up") else h) @ p[f"{name}_{n}"] + p[f"{name}_bias_{n}"]

    for n in range(network.layers):
        values, mixed = layer("value", n, h), np.zeros_like(h)
        for head, (i, here), (j, there) in itertools.product(range(network.heads), *[list(enumerate(places))] * 2):
            offset = places.index(tuple(np.subtract(there, here) % grid))
            weight = p[f"attention_{n}"][(head, 0, offset) if network.translation_invariant else (head, i, j)]
            mixed[i, head * size : (head + 1) * size] += weight * values[j, head * size : (head + 1) * size]
        h = h + layer("merge", n, mixed)
        z = layer("up", n, h)
        h = h + layer("down", n, z / 2 * (1 + np.tanh(np.sqrt(2 / np.pi) * (z + 0.044715 * z**3))))
    re, im = p["output"] @ h.sum(axis=0) / np.sqrt(len(h)) + p["output_bias"][..., 0]
    return np.cosh(re + 1j * im).prod()


@pytest.mark.parametrize("network", [RBM(Lattice(5), 3), VITS["open"]], ids=["RBM", "ViT"])
def test_a_new_network_is_uniform(network):
    state = ptvmc.product_state(network, "+x", key=KEY)
    assert state.n_parameters == network.n_parameters
    assert dense.infidelity(state.to_vector(), np.ones(32)) < 1e-28


def test_the_rbm_and_its_jacobian():
    network = RBM(Lattice(5), 3)
    state, x = nudged(ptvmc.product_state(network, "+x", key=KEY), 0.5), samples(network)
    np.testing.assert_allclose(np.exp(state.log_amplitude(x)), direct_rbm(state.parameters, x), rtol=1e-12)
    rows = jax.jit(state.model.jacobian, static_argnums=2)(state.parameters, x, np.float64)
    for seed, (name, leaf) in enumerate(state.parameters.items()):
        step = 1e-6 * dense.complex_normal(seed, *leaf.shape)
        ahead, behind = (direct_rbm(state.parameters | {name: leaf + s}, x) for s in (step, -step))
        np.testing.assert_allclose(np.tensordot(rows[name], step, step.ndim), np.log(ahead / behind) / 2, rtol=1e-6)
    huge = state.with_parameters(state.parameters | {"bias": np.full(15, -900 + 0j)})
    assert np.all(np.abs(huge.log_amplitude(x).real - 15 * 900) < 50)


@pytest.mark.parametrize("network", VITS.values(), ids=VITS)
def test_the_vit_against_its_definition(network):
    state, x, rng = ptvmc.product_state(network, "+x", key=KEY), samples(network), np.random.default_rng(0)
    state = state.with_parameters(jax.tree.map(lambda a: a + rng.normal(0, 0.1, a.shape), state.parameters))
    expected = [direct_vit(network, state.parameters, row) for row in x]
    assert np.std(np.log(expected)) > 0.01
    np.testing.assert_allclose(np.exp(state.log_amplitude(x)), expected, rtol=1e-11)


def test_a_vit_is_invariant_under_shifts_by_whole_patches_only():
    ring, dimers = Lattice(4), PauliSum({"X0 X1": 1, "X2 X3": 1}, 4)
    with pytest.raises(ValueError, match="set translation_invariant to false in the ViT"):
        ptvmc.step(dimers, ptvmc.product_state(ViT(ring, layers=1), "+x", key=KEY), 0.1, key=KEY)
    assert [symmetry.image for symmetry in ViT(ring, patch=2)._symmetries()] == [(2, 3, 0, 1)]


@pytest.mark.slow
def test_a_small_vit_follows_the_4x4_quench():
    job = {
        "observables": ["X"],
        "lattice": {"shape": [4, 4], "periodic": True},
        "hamiltonian": {"ZZ": -1, "X": -0.3044},
        "initial": {"state": "+x"},
        "evolution": {"t_end": 0.5, "dt": 0.05, "output_every": 0.1, "scheme": "S-PPE-2"},
        "ansatz": {"kind": "vit"},
        "sampling": {"samples": 1024},
    }
    with tempfile.TemporaryDirectory() as folder:
        run = ptvmc.run_job(job, folder, exact=True)
    print(run.state, run)
    assert run.state.n_parameters > 2 * 1024
    assert run.exact.total.max() < 1e-3
    np.testing.assert_array_less(run.exact.optimization, 3 * run.infidelity_estimate + 1e-20)


class Pooled(linen.Module):
    """Invariant under translations, though it does not say so."""

    dtype: type = complex

    @linen.compact
    def __call__(self, x):
        weights = self.param("weights", linen.initializers.zeros, (2,), self.dtype)
        return weights[0] * x.sum(axis=1) + weights[1] * (x * jnp.roll(x, 1, axis=1)).sum(axis=1)


def test_a_hidden_symmetry_of_a_module_warns():
    psi0 = ptvmc.product_state(Pooled(), "+x", key=KEY, n_sites=6)
    ptvmc.evolve(ising(1.0), psi0, [0], dt=0.1, sampler=FullSum())
    with pytest.warns(ptvmc.AccuracyWarning, match="Pooled is symmetric under reflection and translations, but"):
        ptvmc.evolve(ising(1.0) + RING.operator({"X2": 0.1}), psi0, [0], dt=0.1, sampler=FullSum())


def test_a_module_without_phases_is_refused_in_real_time():
    with pytest.raises(ValueError, match="Pooled returns real log-amplitudes"):
        ptvmc.step(ising(1.0), ptvmc.product_state(Pooled(float), "+x", key=KEY, n_sites=6), 0.1, key=KEY)


def test_every_way_to_initialise_a_network_gives_the_same_weights():
    network = RBM(Lattice(5), 3)
    first = ptvmc.product_state(network, "+x", key=KEY).parameters
    batched = jax.vmap(lambda key: network.init(key, samples(network)))(jnp.stack([KEY, jax.random.key(1)]))["params"]
    for name, value in vmcfid.State.from_module(network, 5, key=KEY).parameters.items():
        np.testing.assert_array_equal(value, first[name])
        np.testing.assert_array_equal(batched[name][0], first[name])
    assert np.any(batched["bias"][1] != first["bias"])
