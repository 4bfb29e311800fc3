import numpy as np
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


def test_a_list_gives_each_site_or_bond_its_coefficient():
    star = Lattice.from_bonds([(2, 0), (2, 1)], n_sites=4)
    assert star.operator({"XY": [1, 2], "Z": np.arange(4)}).terms == {
        "Y0 X2": 1,
        "Y1 X2": 2,
        **{f"Z{site}": site for site in range(4)},
    }
    assert star != Lattice(4, periodic=False)


def test_the_neel_state():
    assert Lattice((2, 2)).neel() == ["+z", "-z", "-z", "+z"]
    assert Lattice.from_bonds([(2, 0), (2, 1), (3, 4)]).neel() == ["+z", "+z", "-z", "+z", "-z"]
    with pytest.raises(ValueError, match="loop of odd length"):
        Lattice.from_bonds(Lattice(3).bonds).neel()


@pytest.mark.parametrize(
    ("lattice", "term", "counts"),
    [
        (Lattice(6), "ZZ", [6, 6, 6, 3]),
        (Lattice(4, False), "XY", [8, 6, 4, 2]),
        (Lattice((4, 4)), "XX", [16, 32, 48, 32, 8]),
    ],
)
def test_pairs_by_distance(lattice, term, counts):
    assert [len(lattice.connected(term, distance).pairs) for distance in range(len(counts))] == counts
    with pytest.raises(ValueError, match="no two sites"):
        lattice.connected(term, len(counts))
