import dense
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import productexp

SIZE = 12
PSI = dense.unit(dense.complex_normal(0, SIZE))
TERMS = [np.diag(np.linspace(-1, 1, SIZE)), dense.hermitian(1, SIZE), dense.hermitian(2, SIZE)]
H = sum(TERMS)
DRIVEN = [TERMS[0], (TERMS[1], np.cos), (TERMS[2], lambda t: np.sin(2 * t))]


def driven_exactly(t_end):
    def slope(t, psi):
        return -1j * (TERMS[0] + np.cos(t) * TERMS[1] + np.sin(2 * t) * TERMS[2]) @ psi

    return scipy.integrate.solve_ivp(slope, (0, t_end), PSI, method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def slope(operator, exact, name, counts, **options):
    errors = [
        np.linalg.norm(productexp.evolve(operator, PSI, [0, 1], scheme=name, dt=1 / n, **options).final_state - exact)
        for n in counts
    ]
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", [*productexp.scheme_names(), "LPE-8", "PPE-8"])
def test_order(name, centred):
    order = productexp.scheme(name).order
    counts = [32, 64, 128] if order <= 3 else [6, 8, 12] if order <= 6 else [3, 4, 5]
    assert slope(TERMS, dense.evolved(H, PSI, 1), name, counts, centred=centred) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("name", productexp.scheme_names())
def test_order_with_time_dependence(name):
    expected = min(productexp.scheme(name).order, 4)
    assert slope(DRIVEN, driven_exactly(1), name, [24, 48, 96]) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", ["LPE-3", "PPE-4", "S-LPE-3", "S-LPE-4", "S-PPE-3", "Taylor-3"])
def test_a_step_is_its_formula(name, centred):
    expected = dense.scheme_step(productexp.scheme(name), H, PSI, 0.3, centred)
    assert dense.infidelity(productexp.step(H, PSI, 0.3, scheme=name, centred=centred), expected) < 1e-28


@pytest.mark.parametrize("name", ["PPE-2", "PPE-4", "PPE-6", "PPE-20", "S-PPE-2"])
def test_unitary_schemes_keep_the_norm(name):
    final = productexp.evolve(H, PSI, [0, 100], scheme=name, dt=0.1).final_state
    assert abs(np.linalg.norm(final) - 1) < 1e-12


def test_iterative_solves_keep_the_norm_too():
    operator = scipy.sparse.linalg.aslinearoperator(H)
    final = productexp.evolve(operator, PSI, [0, 100], scheme="PPE-4", dt=0.1).final_state
    assert abs(np.linalg.norm(final) - 1) < 1e-12


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("name", ["LPE-4", "PPE-4", "S-PPE-3", "S-PPE-6", "LPE-12", "PPE-20"])
def test_tolerance(name, tolerance):
    final = productexp.evolve(H, PSI, [0, 1.3, 4], scheme=name, tolerance=tolerance).final_state
    error = np.linalg.norm(final - dense.evolved(H, PSI, 4))
    assert error < 10 * tolerance
    if productexp.scheme(name).order <= 4:  # no waste; higher orders are far below it even in few steps
        assert error > tolerance / 30


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
def test_tolerance_with_time_dependence(tolerance):
    final = productexp.evolve(DRIVEN, PSI, [0, 3], scheme="PPE-4", tolerance=tolerance).final_state
    assert np.linalg.norm(final - driven_exactly(3)) < 10 * tolerance
