import dense
import jax
import numpy as np
import pytest
import scipy.linalg
from flax import linen
from hypothesis import given
from hypothesis import strategies as st
from models import U_TERMS, V_TERMS, rbm

from vmcfid import PauliSum, State

STRINGS = st.dictionaries(st.integers(0, 3), st.sampled_from("XYZ")).map(
    lambda letters: " ".join(f"{letter}{site}" for site, letter in letters.items()) or "I"
)


@given(st.dictionaries(STRINGS, st.complex_numbers(max_magnitude=10), max_size=6))
def test_matrix_is_the_kronecker_product(terms):
    operator = PauliSum(terms, 4)
    np.testing.assert_allclose(operator.to_dense(), dense.matrix(terms, 4), atol=1e-13)
    assert PauliSum(operator.terms, 4) == operator


@given(st.text("IXYZxz0123456789 -*٣\t", max_size=12) | st.text(max_size=6))
def test_any_text_gives_an_operator_or_an_error_that_quotes_it(text):
    message = repr(text)
    try:
        square = np.linalg.matrix_power(PauliSum({text: 1}, 3).to_dense(), 2)
    except ValueError as error:
        message = str(error)
    else:
        np.testing.assert_array_equal(square, np.eye(8))
    assert repr(text) in message


def test_algebra():
    U, V = PauliSum(U_TERMS, 4), PauliSum(V_TERMS, 4)
    u, v = dense.matrix(U_TERMS, 4), dense.matrix(V_TERMS, 4)
    np.testing.assert_allclose((1 - np.complex128(2j) * U + V / 4 - 3).to_dense(), -2 * np.eye(16) - 2j * u + v / 4)
    np.testing.assert_allclose(U.diagonal_part().to_dense(), np.diag(np.diag(u)))
    assert U.diagonal_part() + U.off_diagonal_part() == U
    np.testing.assert_allclose((U @ V @ U).to_dense(), u @ v @ u, atol=1e-15)
    assert not U.is_hermitian
    assert PauliSum({"Y0 X1": 2}, 2).is_hermitian
    assert jax.tree.map(lambda values: 2 * values, U) == 2 * U


@pytest.mark.parametrize(
    ("terms", "cause"),
    [({"Z4": 1}, "sites are 0 to 3"), ({"X0 Y0": 1}, "twice"), ({"ZZ": 1}, "site number"), ({"X0": np.nan}, "finite")],
)
def test_bad_operators(terms, cause):
    with pytest.raises(ValueError, match=cause):
        PauliSum(terms, 4)


def test_vectors_keep_their_order_and_their_zeros():
    vector = dense.complex_normal(0, 8) * (np.arange(8) != 3)
    state = State.from_vector(vector)
    np.testing.assert_allclose(state.to_vector(), dense.unit(vector), atol=1e-15)
    np.testing.assert_allclose(np.exp(state.log_amplitude([[1, 1, 1], [-1, 1, 1], [1, 1, -1]])), vector[[0, 4, 1]])


def test_diagonal_exponentials_are_exact_and_merge():
    terms = {"Z0 Z2": 0.7, "Z1": -0.3j, "Z0 Z1 Z3": 0.2, "I": 1}
    state, generator = rbm(0), PauliSum(terms, 4)
    twice = state.apply_exponential(generator, 0.2 - 1j).apply_exponential(generator, 0.1)
    expected = scipy.linalg.expm((0.3 - 1j) * dense.matrix(terms, 4)) @ state.to_vector()
    np.testing.assert_allclose(twice.to_vector(), dense.unit(expected), atol=1e-14)
    assert twice.n_parameters == state.n_parameters + 1
    with pytest.raises(ValueError, match="must be diagonal"):
        state.apply_exponential(PauliSum({"X0": 1}, 4))


@pytest.mark.parametrize("second", [{"Z0 Z2": -2, "Z1": 1j}, {"Z0 Z2": -1, "Z1": -0.5}], ids=["other", "inverse"])
def test_generators_with_the_same_strings_share_one_angle(second):
    first, state = {"Z0 Z2": 1, "Z1": 0.5}, State.from_vector(np.ones(16))
    both = state.apply_exponential(PauliSum(first, 4), 0.3j).apply_exponential(PauliSum(second, 4), 0.3j)
    expected = scipy.linalg.expm(0.3j * (dense.matrix(first, 4) + dense.matrix(second, 4))) @ np.ones(16)
    np.testing.assert_allclose(both.to_vector(), dense.unit(expected), atol=1e-14)
    assert len(both.angles) == 1


def test_a_state_can_be_traced():
    state, x = rbm(0), dense.configurations(4)
    np.testing.assert_allclose(jax.jit(State.log_amplitude)(state, x), state.log_amplitude(x), atol=1e-14)


def test_bad_states():
    with pytest.raises(ValueError, match=r"\+1 \(up\) and -1 \(down\)"):
        rbm(0).log_amplitude([[0, 1, 1, 0]])
    with pytest.raises(ValueError, match=r"\(batch, 4\), got \(4,\)"):
        rbm(0).log_amplitude([1, 1, 1, 1])
    with pytest.raises(ValueError, match=r"2\^n entries"):
        State.from_vector(np.ones(6))
    with pytest.raises(ValueError, match="not zero"):
        State.from_vector(np.zeros(4))
    with pytest.raises(ValueError, match="one log-amplitude a configuration"):
        State.from_module(linen.Dense(1), 4, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        State.from_module(linen.Dense(1), 4, key=0)
