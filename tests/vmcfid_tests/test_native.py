"""The native kernels against the JAX code, and local updates against whole evaluations."""

import dataclasses
import itertools

import dense
import jax
import numpy as np
import pytest
from models import nudged

import ptvmc
import vmcfid
from ptvmc import CNN, RBM, Lattice
from vmcfid import Metropolis, PauliSum, Stack, StackLayer, State
from vmcfid._fitting import rows
from vmcfid._fitting.jacobian import Jacobian
from vmcfid._sampling import connected, markov
from vmcfid._states.native import Native
from vmcfid._states.orbits import orbits
from vmcfid._states.state import log_amplitudes
from vmcfid._states.table import Table

KEY = jax.random.key(0)


def irregular_stack():
    """Random neighbours and ties, a layer that pools, a residual one, three heads, and more channels than a block."""
    rng = np.random.default_rng(0)

    def places(*shape):
        return rng.integers(-1, 60, shape)

    def sources(below, *shape):
        return rng.integers(-1, below, shape)

    layers = [
        StackLayer(sources(13, 13, 2), places(2, 1, 1), activation=(0.1, 0.5, 0.3), residual=True),
        StackLayer(sources(13, 9, 3), places(3, 1, 11), bias=places(9, 11), activation=(0, 1, 0, -0.2), scale=0.5),
        StackLayer(
            sources(9, 9, 2),
            places(4, 11, 11),
            taps=rng.integers(4, size=(9, 2)),
            bias=places(1, 11),
            activation=(0, 0, 0.5),
            residual=True,
            scale=0.3,
        ),
        StackLayer(sources(9, 5, 2), places(2, 11, 7), activation=(0, 1), scale=0.3),
        StackLayer(np.arange(5)[None], places(5, 7, 3), bias=places(1, 3), scale=0.5),
    ]
    return Stack(13, layers)


MODELS = {
    "square": CNN(Lattice((8, 9)), (5, 4, 3), 3),
    "open, biased, nodes": CNN(Lattice((5, 3), periodic=False), (2, 3), 4, flip_symmetric=False, nodes=True),
    "kernel wider than the lattice": CNN(Lattice((2, 3)), (3, 2), 5, nodes=True),
    "open chain, one layer": CNN(Lattice(7, periodic=False), (6,), 17),
    "cube with an axis of 2": CNN(Lattice((3, 2, 4)), (1, 9), 2, translation_invariant=False),
    "irregular": irregular_stack(),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
each_precision = pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])


@pytest.fixture(autouse=True)
def _no_lists(monkeypatch):
    """A small system would otherwise look its amplitudes up."""
    for module in (markov, connected):
        monkeypatch.setattr(module, "is_worth_listing", lambda *_: False)


def natively_and_in_jax(function):
    assert vmcfid.describe_kernels(state_of(MODELS["irregular"])).startswith("native")
    native = function()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VMCFID_KERNELS", "jax")
        return native, function()


def state_of(model, *, even=False):
    if isinstance(model, Stack):
        state = State(model, 0.4 * dense.complex_normal(0, model.n_parameters), model.n_sites)
    else:
        state = nudged(ptvmc.product_state(model, "+x", key=KEY), 0.05)
    n = state.n_sites
    bonds = PauliSum({f"Z{k} Z{k + 1}": 1 + 0.1j * k / n for k in range(n - 1)}, n)
    odd = PauliSum({"I": 0.3, "Z1": 0.5 - 0.2j, f"Z0 Z2 Z{n - 1}": 0.4j - 0.3}, n)
    state = state.apply_exponential(bonds, 0.1 - 0.2j)
    return state if even else state.apply_exponential(odd, 0.7 + 0.1j)


def samples(state, count):
    return np.random.default_rng(1).choice(np.int8([1, -1]), (count, state.n_sites))


def table_of(state):
    """One flip, near and far pairs, and a string that flips every site."""
    n = state.n_sites
    terms = {"I": 1, "X0": 0.2j, f"Y{n - 1} Z1": 0.1 - 0.3j, "X1 Y2": 0.2, f"X0 Y{n // 2}": -0.1j, "Y0 X1 Y2 Z3": 0.1}
    return Table.of(PauliSum(terms | {" ".join(f"X{k}" for k in range(n)): 0.05}, n))


def flipped_logs(table, x, logs):
    return logs.T


def assert_same_amplitudes(logs, expected, tolerance):
    assert np.std(expected) > 0.05
    assert np.abs(np.expm1(logs - expected)).max() < tolerance


@each_model
def test_amplitudes_agree_with_jax_for_batches_that_fill_no_vector(model):
    state = state_of(model)
    x = samples(state, 37)
    native, reference = natively_and_in_jax(lambda: log_amplitudes(state, x))
    assert_same_amplitudes(native, reference, 1e-11)
    for count in (1, 3, 17):
        np.testing.assert_array_equal(log_amplitudes(state, x[:count]), native[:count])


@each_precision
@pytest.mark.parametrize("model", [*MODELS.values(), RBM(Lattice(7), 3)], ids=[*MODELS, "rbm"])
def test_local_updates_agree_with_whole_evaluations(model, dtype, tolerance):
    state = state_of(model)
    x, table = samples(state, 19), table_of(state)
    whole = np.stack([log_amplitudes(state, x * flip) for flip in table.flips], axis=1)
    for own, logs in natively_and_in_jax(lambda: connected.reduce(flipped_logs, state, table, x, dtype, None)):
        assert_same_amplitudes(own, whole[:, 0], 1e-11)
        assert_same_amplitudes(logs, whole, tolerance)


def test_neighbours_of_a_zero_keep_their_digits():
    x, cnn, rbm = np.ones((2, 6), np.int8), state_of(MODELS["kernel wider than the lattice"]), state_of(RBM(Lattice(6)))
    without = cnn.with_parameters(cnn.parameters | {"linear": 0 * cnn.parameters["linear"]})
    head = np.expm1(log_amplitudes(cnn, x) - log_amplitudes(without, x))[0]
    bias = np.array(rbm.parameters["bias"])
    bias[0] = 0.5j * np.pi + 1e-8 - rbm.parameters["weights"][0].sum()
    for state, change in ((cnn, {"linear": cnn.parameters["linear"] / head * (1e-8 - 1)}), (rbm, {"bias": bias})):
        state, table = state.with_parameters(state.parameters | change), Table.of(PauliSum({"X0": 1, "X0 X4": 1}, 6))
        whole = np.stack([log_amplitudes(state, x * flip) for flip in table.flips], axis=1)
        assert whole[0, 0].real < whole[0, 1].real - 10
        assert_same_amplitudes(connected.reduce(flipped_logs, state, table, x, np.float32, None)[1], whole, 1e-3)


def jacobian_of(state, table, dtype, count=21):
    x = samples(state, count)
    a = np.exp(0.2j * x @ dense.complex_normal(2, state.n_sites, len(table.flips)))  # equal for equal samples
    return Jacobian(state, x, table, a / np.linalg.norm(a.sum(axis=1)), True, np.dtype(dtype), None)


def products(jacobian):
    residual = dense.complex_normal(3, len(jacobian.x))
    residual -= jacobian.u * np.vdot(jacobian.u, residual)
    step = dense.complex_normal(4, jacobian.shape[1])
    return np.asarray(jacobian.gram(0.0)), jacobian.adjoint(residual), jacobian.times(step)


def assert_close(found, expected, tolerance):
    for left, right in zip(found, expected, strict=True):
        assert np.linalg.norm(left - right) < tolerance * np.linalg.norm(right)


@each_model
def test_derivatives_of_v_psi_agree_with_jax(model):
    state = state_of(model)
    table = table_of(state)
    native, reference = natively_and_in_jax(lambda: products(jacobian_of(state, table, np.float64)))
    assert_close(native, reference, 1e-11)
    assert_close(products(jacobian_of(state, table, np.float32)), reference, 1e-4)


@pytest.mark.parametrize("bare", [True, False])
@pytest.mark.parametrize("model", [MODELS["irregular"], MODELS["kernel wider than the lattice"], RBM(Lattice(6), 1)])
def test_derivatives_against_finite_differences_with_repeated_samples(model, bare, monkeypatch):
    for name, value in (("_HELD_BYTES", 0), ("_SPAN", 24), ("_TILE", 25)):  # as for a large network
        monkeypatch.setattr(rows, name, value)
    state = state_of(model)
    table = Table.of(PauliSum({"I": 1}, state.n_sites)) if bare else table_of(state)
    jacobian = jacobian_of(state, table, np.float64, 150)
    x, a = jacobian.x, jacobian.a

    def change(step):
        ahead, behind = (vmcfid._states.coordinates.shifted(state, s, True) for s in (step, -step))
        logs = [log_amplitudes(ahead, x * flip) - log_amplitudes(behind, x * flip) for flip in table.flips]
        return np.sum(a.T * np.tanh(np.array(logs) / 2), axis=0)

    matrix = np.stack([change(step) / 1e-6 for step in 1e-6 * np.eye(state.n_parameters)], axis=1)
    matrix -= np.outer(jacobian.u, jacobian.u.conj() @ matrix)
    residual, step = dense.complex_normal(3, len(x)), dense.complex_normal(4, state.n_parameters)
    assert_close(products(jacobian), (matrix.conj().T @ matrix, matrix.conj().T @ residual, matrix @ step), 1e-6)


@pytest.mark.parametrize(
    ("network", "terms", "count"),
    [
        (CNN(Lattice((3, 3))), {"ZZ": 1}, 32),  # the binary patterns of a 3×3 torus, up to shifts and the flip
        (CNN(Lattice(6)), {"ZZ": 1, "Z": 0.5j}, 14),  # the binary necklaces of six beads
        (CNN(Lattice(6), flip_symmetric=False), {"ZZ": 1}, 14),
        (CNN(Lattice(6)), {"ZZ": [1, 1, 1, 1, 1, 1 + 1e-9]}, 32),
        (CNN(Lattice(6), translation_invariant=False), {"ZZ": 1}, 32),
        (CNN(Lattice(6, periodic=False), translation_invariant=True), {"Z": 1}, 64),
    ],
)
def test_symmetric_configurations_are_evaluated_once(network, terms, count):
    state = nudged(ptvmc.product_state(network, "+x", key=KEY), 0.05)
    state, x = state.apply_exponential(network.lattice.operator(terms), 0.2j), dense.configurations(state.n_sites)
    assert len(orbits(state, len(x)).members) == count
    np.testing.assert_allclose(state.log_amplitude(x), jax.jit(State.log_amplitude)(state, x), atol=1e-13)

    jacobian = jacobian_of(state, Table.of(PauliSum({"I": 1}, state.n_sites)), np.float64, 150)
    found = natively_and_in_jax(lambda: products(dataclasses.replace(jacobian)))
    jacobian.__dict__["_rows"] = rows.NativeRows(Native.of(state), jacobian.x, jacobian.V.flipped, jacobian.a, float)
    for merged in found:
        assert_close(merged, products(jacobian), 1e-11)


def walked(state, exchange, dtype=np.float64, *, chains=21, sweeps=3, size=None):
    options = {"skip": 1, "power": 0.8, "records": sweeps, "sweep_size": size or state.n_sites + 2, "chunk_size": None}
    start, rng = samples(state, chains), np.random.default_rng(5)
    return markov.walk(state, start, rng, exchange=exchange, dtype=dtype, **options)[0]


@pytest.mark.parametrize("moves", ["flips", "flips of an even state", "exchanges"])
@pytest.mark.parametrize("model", [*MODELS.values(), RBM(Lattice(7), 3)], ids=[*MODELS, "rbm"])
def test_chains_take_the_same_path_as_with_whole_evaluations(model, moves, monkeypatch):
    state, exchange = state_of(model, even="even" in moves), moves == "exchanges"
    found = walked(state, exchange)
    if state.n_sites <= 15:
        monkeypatch.setattr(markov, "is_worth_listing", lambda *_: True)
    else:
        monkeypatch.setenv("VMCFID_KERNELS", "jax")
    np.testing.assert_array_equal(found, walked(state, exchange))
    assert 0.1 < np.mean(found[:, 0] != found[:, 1]) < 0.9


@pytest.mark.parametrize("exchange", [False, True])
def test_compiled_chains_take_the_same_path(exchange):
    np.testing.assert_array_equal(*natively_and_in_jax(lambda: walked(state_of(MODELS["irregular"]), exchange)))


@pytest.mark.parametrize("model", [MODELS["open, biased, nodes"], RBM(Lattice(7), 3)], ids=["cnn", "rbm"])
def test_rounding_does_not_build_up_along_a_chain(model):
    # A chain of 10,000 moves is elsewhere for a while if 32 bits change even one decision.
    single, double = (walked(state_of(model), False, d, sweeps=100, size=100) for d in (np.float32, np.float64))
    assert np.mean(np.all(single == double, axis=2)[:, 50:]) > 0.995

    # A chain that is cut and begun again from its configurations alone goes on in exactly the same way.
    state = state_of(model)
    start, walker = samples(state, 21), markov._walker(state, 0, np.float32, None)
    sweeps = markov._draw_sweeps(np.random.default_rng(0), start.shape, 60, 100, False, 1.0)
    unbroken = walker(start, sweeps)[0]
    rest = markov.Sweeps(sweeps.sites[50:], sweeps.thresholds[:, 50:])
    np.testing.assert_array_equal(walker(unbroken[:, 49], rest)[0], unbroken[:, 50:])


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    state, results = state_of(MODELS["open, biased, nodes"]), []
    for count in (1, 3):
        monkeypatch.setattr(vmcfid._states.threads, "thread_count", lambda count=count: count)
        gram = jacobian_of(state, table_of(state), np.float32, 1100).gram(1.0)
        results.append((walked(state, False, np.float32, chains=300), gram))
    for left, right in zip(*results, strict=True):
        np.testing.assert_array_equal(left, right)


@pytest.mark.parametrize("size", [np.nan, 1e6])
def test_nan_and_overflow_are_not_swallowed(size):
    state = nudged(state_of(MODELS["square"]), size)
    with pytest.raises(FloatingPointError, match="NaN or infinite"):
        vmcfid.expect(state, {"Z": PauliSum({"Z0": 1}, 72)}, sampler=Metropolis(32), key=KEY)


def test_a_stack_by_its_definition():
    stack = MODELS["irregular"]
    parameters = np.append(0.4 * dense.complex_normal(0, stack.n_parameters), 0)
    state = State(stack, parameters[:-1], 13)
    x = samples(state, 5)
    for spins, found in zip(x, state.log_amplitude(x), strict=True):
        h = spins[:, None]
        for layer in stack.layers:
            z = parameters[layer.bias]
            for site, k in itertools.product(*map(range, layer.sources.shape)):
                if layer.sources[site, k] >= 0:
                    z[site] += h[layer.sources[site, k]] @ parameters[layer.kernel[layer.taps[site, k]]]
            value = sum(c * (layer.scale * z) ** k for k, c in enumerate(layer.activation or (0, 1)))
            h = value + h if layer.residual else value
        assert np.exp(found) == pytest.approx(np.exp(h[0, 0]) * (1 + h[0, 1]) * (1 + h[0, 2]), rel=1e-12)


HEADS = StackLayer([[0, 1]], [[[0]], [[1]]])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: StackLayer([0, 1], [[[0]]]), "sources must be a table"),
        (lambda: StackLayer([[-2]], [[[0]]]), "sources must hold numbers from -1"),
        (lambda: StackLayer([[0, 1]], [[[0]]]), "need 2 taps"),
        (lambda: StackLayer([[0]], [[[0]]], bias=[[0, 1]]), r"bias must have the shape \(1, 1\)"),
        (lambda: StackLayer([[0]], [[[0]]], scale=np.nan), "must be finite"),
        (lambda: Stack(1, [HEADS]), "layer 0 reads"),
        (lambda: Stack(2, []), "one or more"),
        (lambda: Stack(2, [StackLayer([[0], [1]], [[[0]]]), HEADS]), "needs an activation"),
        (lambda: Stack(2, [StackLayer([[0]], [[[0]]], activation=(0, 1), residual=True), HEADS]), "keep the shape"),
        (lambda: Stack(2, [StackLayer([[0], [1]], [[[0]]])]), "holds the heads"),
        (lambda: Native.of(State(Stack(2, [HEADS]), np.ones(3, complex), 2)), "2 parameters, but the state has"),
        (lambda: Native.of(State(Stack(2, [HEADS]), np.ones(2, complex), 3)), "2 sites"),
    ],
)
def test_a_bad_stack_is_refused(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_the_path_and_its_reason_are_told(monkeypatch, tmp_path):
    state = state_of(MODELS["irregular"])
    assert vmcfid.describe_kernels(state_of(RBM(Lattice(6)))) == "JAX (RBM(4) has no native kernels)"
    monkeypatch.setenv("VMCFID_KERNELS", "fastest")
    with pytest.raises(ValueError, match="VMCFID_KERNELS must be one of jax"):
        vmcfid.describe_kernels(state)
    monkeypatch.delenv("VMCFID_KERNELS")
    monkeypatch.setenv("VMCFID_KERNELS_FOLDER", str(tmp_path))
    assert "JAX (the native kernels are not built" in vmcfid.describe_kernels(state)
    assert np.all(np.isfinite(state.log_amplitude(samples(state, 3))))
