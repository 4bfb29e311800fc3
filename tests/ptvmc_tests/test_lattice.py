import pytest

from ptvmc import Lattice


@pytest.mark.parametrize(
    ("shape", "periodic", "count"),
    [
        ((4, 4), True, 32),
        ((4, 4), False, 24),
        (5, True, 5),
        (2, True, 1),
        (1, True, 0),
        ((2, 3), True, 9),
        ((3, 3, 3), True, 81),
    ],
)
def test_each_bond_counts_once(shape, periodic, count):
    bonds = Lattice(shape, periodic).bonds
    assert len(bonds) == len(set(map(frozenset, bonds))) == count


def test_sites_are_numbered_row_by_row():
    assert set(Lattice((2, 3), periodic=False).bonds) == {(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)}


def test_operators_and_averages():
    ring = Lattice(3)
    expected = {"X0 Y1": 2, "X1 Y2": 2, "Y0 X2": 2, "Z0": -1, "Z1": -0.5, "Z2": -1}
    assert ring.operator({"XY": 2, "z": -1, "Z1": 0.5}).terms == expected
    assert ring.average("X").terms == dict.fromkeys(["X0", "X1", "X2"], 1 / 3)
    assert ring.average("Z0 Z2").terms == {"Z0 Z2": 1}


def test_bad_input():
    with pytest.raises(ValueError, match="positive integers"):
        Lattice((4, 0))
    with pytest.raises(ValueError, match="two for every bond"):
        Lattice(4).operator({"ZZZ": 1})
    with pytest.raises(ValueError, match="no bonds"):
        Lattice(1).average("ZZ")
