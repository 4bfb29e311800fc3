import dataclasses
import json
import math
from fractions import Fraction

import dense
import mpmath
import numpy as np
import pytest
import scipy.linalg
import sympy
from hypothesis import given
from hypothesis import strategies as st

import productexp
from productexp import Scheme, _catalogue, _store
from productexp._cli import main

R3, R15 = 1j * math.sqrt(3), 1j * math.sqrt(15)
SLPE3 = [0.1057 - 0.3943j, 0.3943 + 0.1057j, 0.3943 - 0.1057j, 0.1057 + 0.3943j]
# (a, b, alpha) from the four tables of Gravina, Savona and Vicentini, arXiv:2410.10720.
PAPER = {
    "LPE-1": ([1], [0], []),
    "LPE-2": ([0.5 - 0.5j, 0.5 + 0.5j], [0] * 2, []),
    "LPE-3": ([0.6265, 0.1867 - 0.4808j, 0.1867 + 0.4808j], [0] * 3, []),
    "LPE-4": ([0.0426 - 0.3946j, 0.0426 + 0.3946j, 0.4573 - 0.2351j, 0.4573 + 0.2351j], [0] * 4, []),
    "PPE-2": ([0.5], [-0.5], []),
    "PPE-4": ([(3 - R3) / 12, (3 + R3) / 12], [(-3 - R3) / 12, (-3 + R3) / 12], []),
    "PPE-6": ([0.2153, 0.1423 - 0.1358j, 0.1423 + 0.1358j], [-0.2153, -0.1423 - 0.1358j, -0.1423 + 0.1358j], []),
    "S-LPE-1": ([1], [0], [1]),
    "S-LPE-2": ([0.5 - 0.5j, 0.5 + 0.5j], [0] * 2, [0.5 - 0.5j, 0.5 + 0.5j]),
    "S-LPE-3": (SLPE3, [0] * 4, SLPE3),
    "S-PPE-2": ([0.5], [-0.5], [0.5, 0.5]),
    "S-PPE-3": ([(3 + R3) / 12, (3 - R3) / 12], [(-3 - R3) / 12, (-3 + R3) / 12], [(3 + R3) / 12, 0.5, (3 - R3) / 12]),
    "S-PPE-4": (
        [(3 - R15) / 24, 0.25, (3 + R15) / 24],
        [(-3 + R15) / 24, -0.25, (-3 - R15) / 24],
        [(3 - R15) / 24, (9 - R15) / 24, (9 + R15) / 24, (3 + R15) / 24],
    ),
}


@pytest.mark.parametrize("name", PAPER)
def test_derivation_gives_the_papers_tables(name):
    derivation = productexp.derive(name)
    assert derivation.exact
    arrange = list if name.startswith("S-") else np.sort_complex  # unsplit factors commute
    for derived, printed in zip((derivation.a, derivation.b, derivation.alpha), PAPER[name], strict=True):
        rounded = np.round([complex(value) for value in derived], 12)
        np.testing.assert_allclose(arrange(rounded), arrange(np.array(printed, complex)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", [*productexp.scheme_names(), "LPE-20", "PPE-20"])
def test_catalogue_holds_the_derived_coefficients_to_the_last_bit(name):
    derived, stored = productexp.derive(name).scheme, productexp.scheme(name)
    for field in ("a", "b", "alpha"):
        np.testing.assert_allclose(getattr(stored, field), getattr(derived, field), atol=1e-30, rtol=2e-16)


@pytest.mark.parametrize("name", _catalogue.stored())
def test_stored_digits_are_derived_again(name):
    with mpmath.workdps(80):
        for field, values in _store.entry(name).items():
            for new, old in zip(values, _catalogue.stored()[name][field], strict=True):
                assert abs(mpmath.mpc(*new) - mpmath.mpc(*old)) < 1e-65


def test_any_number_of_digits():
    a = productexp.derive("S-PPE-5", digits=120).a
    assert abs((2 * sum(a) - 1).evalf(130)) < 1e-118
    assert abs(sum(value**3 for value in a).evalf(130)) < 1e-118


@pytest.mark.parametrize(("name", "substeps"), [("S-LPE-4", 7), ("S-PPE-5", 5), ("S-PPE-6", 7), ("Taylor-4", 1)])
def test_substeps(name, substeps):
    assert productexp.scheme(name).substeps == substeps


@pytest.mark.parametrize("name", [*productexp.scheme_names(), "LPE-20", "PPE-20"])
def test_verify_finds_the_declared_order(name):
    scheme, found = productexp.scheme(name), productexp.verify(name)
    assert found.order == scheme.order
    assert found.digits == (50 if name in ("S-LPE-4", "S-PPE-5", "S-PPE-6") else None)
    assert found.unitary == (name.startswith(("PPE", "Trotter")) or name == "S-PPE-2")
    as_doubles = productexp.verify(dataclasses.replace(scheme, name="mine"))
    assert (as_doubles.order, as_doubles.digits) == (scheme.order, 15)


@given(st.sampled_from(["LPE-4", "PPE-6", "S-LPE-3", "S-PPE-3", "S-PPE-5"]), st.data())
def test_a_coefficient_changed_by_a_millionth_lowers_the_order(name, data):
    scheme = productexp.scheme(name)
    field = data.draw(st.sampled_from(["a", "b", "alpha"] if scheme.is_split else ["a", "b"]))
    values = list(getattr(scheme, field))
    values[data.draw(st.integers(0, len(values) - 1))] += data.draw(st.sampled_from([1e-6, 1e-6j]))
    assert productexp.verify(dataclasses.replace(scheme, **{field: values})).order == 0


def test_a_change_that_keeps_the_sum_leaves_first_order():
    a = np.array(productexp.scheme("LPE-4").a) + np.array([1e-6, -1e-6, 0, 0])
    assert productexp.verify(Scheme("mine", 4, a)).order == 1


def test_own_schemes_are_verified_at_their_own_precision():
    half = Fraction(1, 2)
    exact = productexp.verify(Scheme("mine", 5, [half], [-half], [half, half]))
    assert (exact.order, exact.digits, exact.unitary) == (2, None, True)
    assert productexp.verify(Scheme("mine", 2, [half + Fraction(1, 10**30)], [-half])).order == 0
    surd = (3 + sympy.sqrt(-3)) / 12
    closed = productexp.verify(Scheme("mine", 4, [surd, surd.conjugate()], [-surd, -surd.conjugate()]))
    assert (closed.order, closed.digits) == (4, None)
    long = productexp.derive("S-PPE-5", digits=60)
    found = productexp.verify(Scheme("mine", 5, long.a, long.b, long.alpha))
    assert (found.order, found.digits) == (5, 50)
    assert productexp.verify(productexp.derive("PPE-12", digits=60).scheme).order == 12


@pytest.mark.parametrize(
    ("name", "error", "limit"),
    [("LPE-2", 1 / 6, 0), ("LPE-3", 1 / 24, 3**0.5), ("LPE-4", 1 / 120, 8**0.5), ("PPE-4", 1 / 720, math.inf)],
)
def test_textbook_error_constants_and_stability_limits(name, error, limit):
    found = productexp.verify(name)
    assert (found.leading_error, found.stability_limit) == pytest.approx((error, limit))


def test_leading_error_of_a_split_scheme():
    # (1 + X) exp(Z) − exp(X + Z) = (XZ − ZX − XX)/2 + …
    assert productexp.verify("S-LPE-1").leading_error == pytest.approx(3**0.5 / 2)


@pytest.mark.parametrize(("name", "dt"), [("LPE-20", 2.5), ("PPE-20", 5.0), ("LPE-60", 14.0)])
def test_high_orders_work_in_double_precision(name, dt):
    H, psi = dense.hermitian(0, 40), dense.unit(dense.complex_normal(1, 40))
    exact = scipy.linalg.expm(-1j * dt * H) @ psi
    assert np.linalg.norm(productexp.step(H, psi, dt, scheme=name) - exact) < 1e-11


def test_names():
    assert productexp.scheme("sppe3") == productexp.scheme("S-PPE-3") == productexp.scheme(" s_ppe 3")
    for name in ("PPE-3", "S-PPE-9", "RK4", "LPE-0", 3):
        with pytest.raises(ValueError, match=r"unknown scheme.*S-PPE-3"):
            productexp.scheme(name)
    with pytest.raises(dataclasses.FrozenInstanceError):
        productexp.scheme("LPE-1").order = 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(([],), "not empty"), (([1], [1, 2]), "equally long"), (([1], [], [1] * 3), "alpha"), (([np.nan],), "finite")],
)
def test_malformed_schemes(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Scheme("mine", 1, *arguments)


def test_command(capsys):
    def output(*words):
        assert main(words) == 0
        return capsys.readouterr().out

    assert [row["name"] for row in json.loads(output("list", "--format", "json"))] == productexp.scheme_names()
    assert "S-PPE-6" in output("list")
    assert r"PPE-4 & 4 & 2 & yes & $\infty$" in output("list", "--format", "latex")
    assert "sqrt(3)*I/12" in output("show", "sppe3")
    assert r"\frac{\sqrt{3} i}{12}" in output("show", "sppe3", "--format", "latex")
    shown = json.loads(output("show", "LPE-7", "--format", "json", "--digits", "30"))
    assert [complex(*map(float, pair)) for pair in shown["a"]] == pytest.approx(productexp.scheme("LPE-7").a)
    assert json.loads(output("verify", "S-PPE-5", "--format", "json"))["order"] == 5
    assert output("verify", "lpe3").split()[-6:] == ["LPE-3", "3", "exact", "0.04167", "no", "1.732"]
    assert main(["show", "RK4"]) == 2
    assert "unknown scheme 'RK4'" in capsys.readouterr().err
