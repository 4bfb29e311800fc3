import tracemalloc
import warnings

import dense
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator, expm_multiply

import productexp
from productexp import _solve, evolve

H = dense.hermitian(0, 8)
PSI = dense.unit(dense.complex_normal(1, 8))
X, Z = dense.PAULI["X"], dense.PAULI["Z"]


@pytest.fixture(scope="module")
def qutip():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip
    return qutip


def spin_chain(n_sites, coupling):
    """Couples each index to those one bit away, so that a factorization would fill in."""
    rows = np.arange(2**n_sites)
    total = scipy.sparse.diags_array(np.cos(rows))
    for site in range(n_sites):
        values = np.where(rows >> site & 1, coupling, np.conj(coupling))
        total = total + scipy.sparse.csr_array((values, (rows, rows ^ 1 << site)))
    return total.tocsr()


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=6, unique=True), st.floats(0.05, 0.5))
def test_any_output_times_are_hit(times, dt):
    times = sorted(times)
    result = evolve(H, PSI, times, scheme="PPE-10", dt=dt)
    assert result.times.tolist() == times
    np.testing.assert_allclose(result.states, [dense.evolved(H, PSI, t - times[0]) for t in times], atol=1e-11)


@pytest.mark.parametrize("control", [{"dt": 0.3}, {"tolerance": 1e-6}])
def test_the_run_stays_within_logarithmic_times(control):
    seen, times = [], np.geomspace(0.01, 1.7, 7)
    result = evolve([(H, lambda t: seen.append(t) or 1.0)], PSI, times, scheme="PPE-8", **control)
    assert times[0] < min(seen) < max(seen) < times[-1]
    np.testing.assert_allclose(result.final_state, dense.evolved(H, PSI, 1.69), atol=1e-9)


def test_forms_of_the_state(qutip):
    start = np.arange(8)
    expected = evolve(H, start.astype(complex), [0, 1], dt=0.1).states
    for form in (start, start.astype(float), start[:, None], start.tolist(), qutip.Qobj(start)):
        np.testing.assert_array_equal(evolve(H, form, [0, 1], dt=0.1).states, expected)
    assert expected.shape == (2, 8)


@pytest.mark.parametrize("name", ["LPE-8", "PPE-8", "S-PPE-6"])
@pytest.mark.parametrize("matrix", [H, H.real], ids=["complex", "real"])
def test_forms_of_the_operator_on_a_block(qutip, name, matrix):
    block = dense.complex_normal(2, 8, 3)
    implicit = aslinearoperator(matrix)
    implicit.diagonal = matrix.diagonal
    sparse = (scipy.sparse.csr_array(matrix), scipy.sparse.coo_matrix(matrix), qutip.Qobj(matrix).to("dia"))
    for form in (matrix, matrix.tolist(), implicit, qutip.Qobj(matrix), [matrix / 2, (matrix, 0.5)], *sparse):
        result = evolve(form, block, [0, 1], scheme=name, dt=0.1, observables={"H": matrix})
        np.testing.assert_allclose(result.states[-1], dense.evolved(matrix, block, 1), atol=1e-10)
        np.testing.assert_allclose(result.expect["H"][-1], [dense.mean(matrix, v) for v in block.T], atol=1e-10)


def test_qutip_time_dependence(qutip):
    driven = qutip.QobjEvo([[qutip.sigmax(), lambda t: 2 * t]])
    result = evolve(driven, qutip.basis(2, 0), [0, 1], dt=0.1, observables={"Z": qutip.sigmaz()})
    assert result.expect["Z"][-1] == pytest.approx(np.cos(2))


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(("mode", "factor"), [("real", -1j), ("imaginary", -1), ("generator", 1)])
def test_modes_with_a_matrix_that_is_not_hermitian(mode, factor, centred):
    A = dense.complex_normal(3, 8, 8) / 4
    result = evolve(A, PSI, [0, 1], scheme="S-PPE-6", dt=0.05, mode=mode, centred=centred, observables={"A": A})
    exact = scipy.linalg.expm(factor * A) @ PSI
    np.testing.assert_allclose(result.final_state, exact, atol=1e-10)
    assert result.expect["A"][-1] == pytest.approx(np.vdot(exact, A @ exact) / np.vdot(exact, exact))


def test_long_imaginary_time_needs_normalising():
    options = {"mode": "imaginary", "dt": 0.5, "observables": {"H": H}, "keep_states": False}
    result = evolve(H, PSI, [0, 1500], normalise=True, **options)
    assert result.expect["H"][-1] == pytest.approx(np.linalg.eigvalsh(H)[0])
    assert result.states.shape == (0, 8)
    with pytest.raises(FloatingPointError, match="normalise=True"):
        evolve(H, PSI, [0, 1500], **options)


@pytest.mark.parametrize("times", [[0, 1], [0, 0.3004, 1], np.linspace(0, 1, 8)])
@pytest.mark.parametrize("control", [{"dt": 0.1}, {"tolerance": 1e-8}])
def test_a_short_pulse_flips_the_spin(times, control):
    pulse = [(X, lambda t: np.pi / 2e-3 * (0.3 <= t < 0.301))]
    result = evolve(pulse, [1, 0], times, scheme="PPE-8", breakpoints=[0.301, 0.3, 5], observables={"Z": Z}, **control)
    assert result.expect["Z"][-1] == pytest.approx(-1, abs=1e-7)


@pytest.mark.parametrize("coupling", [0.7, 0.3 + 0.6j])
@pytest.mark.parametrize("name", ["LPE-12", "S-PPE-6"])
def test_large_sparse_matrices_take_a_handful_of_vectors(name, coupling, monkeypatch):
    monkeypatch.setattr(_solve, "_factorize", None)
    matrix, psi = spin_chain(16, coupling), dense.unit(dense.complex_normal(4, 2**16))
    tracemalloc.start()
    result = evolve(matrix, psi, np.linspace(0, 0.09, 4), scheme=name, dt=0.03, keep_states=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.linalg.norm(result.final_state - expm_multiply(-0.09j * matrix, psi)) < 1e-8
    assert peak < (12 if name == "LPE-12" else 18) * psi.nbytes


@pytest.mark.parametrize("sparse", [False, True])
def test_factorizations_are_reused(sparse, monkeypatch):
    calls, original = [], _solve._factorize
    monkeypatch.setattr(_solve, "_factorize", lambda *arguments: calls.append(1) or original(*arguments))
    hopping = scipy.sparse.diags_array([1j, -1j], offsets=[1, -1], shape=(600, 600))
    psi = dense.complex_normal(5, 600)
    result = evolve(hopping if sparse else hopping.toarray(), psi, np.linspace(0, 1, 31), scheme="PPE-6", dt=0.02)
    assert len(calls) == 3
    np.testing.assert_allclose(result.final_state, expm_multiply(-1j * hopping.tocsr(), psi), atol=1e-10)


def test_trotter_with_sparse_terms():
    terms = [scipy.sparse.csr_array(dense.matrix({string: 1}, 3)) for string in ("Z0 Z1", "X0 Y1", "Y1 Y2", "X2")]
    result = evolve(terms, PSI, [0, 0.3], scheme="Trotter-4", dt=0.05)
    np.testing.assert_allclose(result.final_state, dense.evolved(sum(terms).toarray(), PSI, 0.3), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"H": np.ones((8, 7))}, r"square matrix, got shape \(8, 7\)"),
        ({"H": H * np.nan}, "H has an entry that is NaN"),
        ({"H": "H"}, "H must be an array"),
        ({"H": [H, np.eye(3)]}, "one size"),
        ({"H": [(H, lambda t: np.nan)]}, "coefficient of term 0"),
        ({"H": [(H, "cos(t)")]}, "coefficient of term 0"),
        ({"H": aslinearoperator(H), "scheme": "S-PPE-2"}, "needs the diagonal"),
        ({"psi0": PSI[:5]}, r"shape \(8,\).*got \(5,\)"),
        ({"psi0": PSI * np.nan}, "psi0 must be finite"),
        ({"psi0": 0 * PSI}, "not zero"),
        ({"times": [0, 2, 1]}, r"times\[1\] = 2.0 and times\[2\] = 1.0"),
        ({"times": [0, np.inf]}, "times must be finite"),
        ({"times": 1.0}, "times must be a non-empty list"),
        ({"dt": -1}, "dt must be a positive number"),
        ({"dt": None}, "dt, or a tolerance"),
        ({"scheme": "RK4"}, "LPE-1, LPE-2"),
        ({"scheme": "Trotter-2"}, "list of two or more terms"),
        ({"mode": "complex"}, "mode must be"),
        ({"observables": {"m": np.eye(2)}}, "'m' must have shape"),
        ({"breakpoints": [np.nan]}, "breakpoints must be finite"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        evolve(**{"H": H, "psi0": PSI, "times": [0, 1], "dt": 0.1} | changes)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_a_singular_factor(form):
    with pytest.raises(productexp.SolveError, match="singular"):
        evolve(form(np.diag([2.0, 1.0])), [1, 1], [0, 1], scheme="PPE-2", dt=1, mode="generator")


def test_a_solve_that_does_not_converge():
    shift = LinearOperator((4000, 4000), lambda v: 50 * np.roll(v, 1, axis=0), dtype=complex)
    with pytest.raises(productexp.SolveError, match="did not converge"):
        evolve(shift, np.eye(4000)[0], [0, 1], scheme="PPE-2", dt=1)


@pytest.mark.parametrize("form", [lambda m: m, aslinearoperator])
@pytest.mark.parametrize("size", [8, 200])
def test_the_stability_limit(size, form):
    matrix, psi = dense.hermitian(6, size), dense.complex_normal(7, size)
    assert evolve(form(matrix), psi, [0, 27], scheme="LPE-4", dt=2.7).steps == 10
    with pytest.raises(productexp.StabilityError, match=r"limit of LPE-4.*below 2\.[89]"):
        evolve(form(matrix), psi, [0, 31], scheme="LPE-4", dt=3.1)
    with pytest.raises(productexp.StabilityError, match="LPE-2"):
        evolve(form(matrix), psi, [0, 300], scheme="LPE-2", dt=1)
    assert evolve(form(matrix), psi, [0, 31], scheme="LPE-4", dt=3.1, check_stability=False).steps == 10


def test_a_tolerance_out_of_reach():
    with pytest.raises(productexp.ToleranceError, match="higher order"):
        evolve(H, PSI, [0, 1], scheme="LPE-1", tolerance=1e-12)
