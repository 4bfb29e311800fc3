"""The keys of a job that describe its lattice and its operators."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vmcfid import PauliSum

from .._dynamics.solver import Observable
from .._errors import JobError
from .._physics.gates import Gate, checked_gates, named_matrix
from .._physics.hamiltonian import Hamiltonian, Schedule
from .._physics.lattice import Lattice
from .._physics.plan import Layer
from .job_text import Section, blamed_on, is_number

MAX_SITES = 4096
MAX_TERMS = 50_000
MAX_OBSERVABLES = 2_000
MAX_PAIRS = 100_000
MAX_GATES = 100_000


def read_lattice(top: Section) -> Lattice:
    section = top.section("lattice", ("shape", "periodic", "bonds", "sites"))
    if not {"bonds", "sites"} & set(section.table):
        shape = section.integers("shape", most=3, high=MAX_SITES)
        lattice = Lattice(shape, section.flag("periodic"))
    elif {"shape", "periodic"} & set(section.table):
        raise JobError("lattice takes either shape and periodic, or bonds and sites")
    else:
        if not isinstance(bonds := section.raw("bonds"), list):
            raise section.refuse("bonds", "a list of pairs such as [[0, 1], [1, 2]]")
        with blamed_on("lattice.bonds"):
            sites = section.integer("sites", high=MAX_SITES) if "sites" in section.table else None
            lattice = Lattice.from_bonds(bonds, sites)
        section.resolved |= {"bonds": [list(bond) for bond in lattice.bonds], "sites": lattice.n_sites}
    if lattice.n_sites > MAX_SITES:
        raise JobError(f"lattice gives {lattice.n_sites:,} sites; the limit is {MAX_SITES:,}")
    return lattice


class Terms(NamedTuple):
    """A table of terms that is checked and counted, but not yet built."""

    field: str
    lattice: Lattice
    groups: dict[Schedule | None, dict[str, Any]]  # the constant terms, and then those of each schedule
    strings: int

    def operator(self) -> PauliSum:
        with blamed_on(self.field):
            return self.lattice.operator(self.groups[None])

    def hamiltonian(self) -> Hamiltonian:
        with blamed_on(self.field):
            parts = [(self.lattice.operator(terms), schedule or 1.0) for schedule, terms in self.groups.items()]
            return Hamiltonian.of(parts, self.lattice.n_sites)


def read_terms(section: Section, lattice: Lattice, *, may_vary: bool = False) -> Terms:
    if not section.table:
        raise JobError(f"{section.name} has no terms")
    groups: dict[Schedule | None, dict[str, Any]] = {None: {}}
    count = len(section.table)  # one for each key at once, so that a list that is too long is not read
    for term, value in section.table.items():
        with blamed_on(section.field(term)):
            _check_strings(section, count := count + len(lattice._strings(term)) - 1)
            if isinstance(value, dict) and may_vary:
                table = section.section(term, ("times", "values"))
                groups.setdefault(Schedule(table.numbers("times"), table.numbers("values")), {})[term] = 1.0
            elif isinstance(value, list):
                groups[None][term] = section.numbers(term)
            else:
                groups[None][term] = section.number(term, positive=False)
    return Terms(section.name, lattice, groups, count)


def _check_strings(section: Section, count: int) -> None:
    if count > MAX_TERMS:
        raise JobError(f"{section.name} has more Pauli strings than the limit of {MAX_TERMS:,}")


def read_hamiltonian(top: Section, lattice: Lattice) -> Terms:
    if "hamiltonian" not in top.table and top.table.get("gates"):  # a circuit alone
        return Terms("hamiltonian", lattice, {}, 0)
    return read_terms(top.section("hamiltonian", None), lattice, may_vary=True)


class GateTable(NamedTuple):
    """One [[gates]] table that is counted, but not yet built."""

    field: str
    times: list[float]
    matrix: np.ndarray
    places: Sequence[Any]


def read_gates(top: Section, lattice: Lattice) -> list[GateTable]:
    if not isinstance(entries := top.raw("gates", []), list):
        raise top.refuse("gates", "a list of tables, each written [[gates]]")
    tables, count = [], 0
    for index, entry in enumerate(entries):
        section = Section(f"gates[{index}]", entry, ("t", "gate", "sites", "angle"))
        top.resolved.setdefault("gates", []).append(section.resolved)
        times = section.numbers("t")
        if min(times) < 0:
            raise section.refuse("t", "zero or later")
        angle = section.number("angle", positive=False) if "angle" in section.table else None
        with blamed_on(section.name):
            matrix = named_matrix(section.raw("gate"), angle)
            section.keep("gate", section.raw("gate").strip().upper())
            places = _places(section, lattice, len(matrix).bit_length() - 1)
        if (count := count + len(places) * len(times)) > MAX_GATES:
            raise JobError(f"gates has more than the limit of {MAX_GATES:,}")
        tables.append(GateTable(section.name, times, matrix, places))
    return tables


def layers_of(tables: Iterable[GateTable], n_sites: int) -> tuple[Layer, ...]:
    layers: dict[float, list[Gate]] = {}
    for table in tables:
        with blamed_on(table.field):
            gates = checked_gates([Gate(table.matrix, sites) for sites in table.places], n_sites)
        for t in table.times:
            layers.setdefault(t, []).extend(gates)
    return tuple(Layer(t, tuple(layers[t])) for t in sorted(layers))


def _places(section: Section, lattice: Lattice, size: int) -> Sequence[Any]:
    if "sites" not in section.table and size <= 2:
        return range(lattice.n_sites) if size == 1 else lattice.bonds
    sites = section.raw("sites")
    is_one = not isinstance(sites, list) or (size > 1 and all(map(is_number, sites)))
    return section.keep("sites", [sites] if is_one else sites)


def read_named_operators(top: Section, lattice: Lattice) -> dict[str, Terms]:
    if "operators" not in top.table:
        return {}
    section, operators, count = top.section("operators", None, spell=str.lower), {}, 0
    for name in section.table:
        if not re.fullmatch(r"(?!([ixyz][0-9]*)+$|(t|energy|infidelity_estimate|.*_err)$)[a-z][a-z0-9_]{0,79}", name):
            raise JobError(f"operators: {name[:80]!r} cannot be a name: use a word that is no Pauli term or column")
        operators[name] = read_terms(section.section(name, None), lattice)
        _check_strings(section, count := count + operators[name].strings)
    return operators


def read_observables(names: Any, lattice: Lattice, named: Mapping[str, PauliSum]) -> dict[str, Observable]:
    if isinstance(names, str) or not isinstance(names, Sequence) or not all(isinstance(n, str) for n in names):
        raise JobError(f'observables must be a list such as ["X", "ZZ", "Z0 Z5"], got {str(names)[:80]}')
    if not 0 < len(names) <= MAX_OBSERVABLES:
        raise JobError(f"observables must have 1 to {MAX_OBSERVABLES:,} entries, got {len(names):,}")
    observables: dict[str, Observable] = {}
    pairs = 0
    with blamed_on("observables"):
        for name in (name for typed in names for name in _spelt(typed, lattice, named)):
            if name in observables:
                raise JobError(f"observables lists {name!r} twice")
            if name.startswith("connected "):
                _, term, distance = name.split()
                pairs += len(list(itertools.islice(lattice._pairs_at(int(distance)), MAX_PAIRS + 1)))
                _check_pairs(pairs)
                observables[name] = lattice.connected(term, int(distance))
            else:
                observables[name] = None if name == "energy" else named.get(name) or lattice.average(name)
    return observables


def _check_pairs(count: int) -> None:
    if count > MAX_PAIRS:
        raise JobError(
            f"observables: the correlations have more than {MAX_PAIRS:,} pairs of sites: name fewer distances"
        )


def _spelt(typed: str, lattice: Lattice, named: Mapping[str, PauliSum]) -> Iterator[str]:
    """The names of the columns that an entry stands for."""
    name = " ".join(typed.split())
    if name.lower() in ("energy", *named):
        yield name.lower()
    elif not name.lower().startswith("connected"):
        yield name.upper()
    elif not (match := re.fullmatch(r"CONNECTED ([XYZ]{2})(?: ([0-9]{1,9}))?", name.upper())):
        raise ValueError(f'cannot read {name[:80]!r}: write "connected ZZ" for all distances, or "connected ZZ 2"')
    elif match[2]:
        yield f"connected {match[1]} {int(match[2])}"
    else:
        _check_pairs(lattice.n_sites * (lattice.n_sites - 1) // 2)
        rows = np.array([lattice._distances(site) for site in range(lattice.n_sites)])
        yield from (f"connected {match[1]} {d}" for d in range(1, max(1, int(rows[np.isfinite(rows)].max())) + 1))
