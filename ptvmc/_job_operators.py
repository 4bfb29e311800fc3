"""The keys of a job that describe its lattice and its operators."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vmcfid import PauliSum

from ._gates import Gate, checked_gates, named_matrix
from ._hamiltonian import Hamiltonian, Schedule
from ._job_text import JobError, Section, blamed_on, is_number
from ._lattice import Lattice
from ._plan import Layer
from ._solver import Observable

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


def _terms(section: Section, lattice: Lattice, *, may_vary: bool) -> list[tuple[dict[str, Any], Schedule | None]]:
    """The constant terms, and then those of each schedule."""
    if not section.table:
        raise JobError(f"{section.name} has no terms")
    groups: dict[Schedule | None, dict[str, Any]] = {None: {}}
    count = 0
    for term, value in section.table.items():
        with blamed_on(section.field(term)):
            if (count := count + len(lattice._strings(term))) > MAX_TERMS:
                raise JobError(f"{section.name} has more Pauli strings than the limit of {MAX_TERMS:,}")
            if isinstance(value, dict) and may_vary:
                table = section.section(term, ("times", "values"))
                groups.setdefault(Schedule(table.numbers("times"), table.numbers("values")), {})[term] = 1.0
            elif isinstance(value, list):
                groups[None][term] = section.numbers(term)
            else:
                groups[None][term] = section.number(term, positive=False)
    return [(terms, schedule) for schedule, terms in groups.items()]


def read_operator(section: Section, lattice: Lattice) -> PauliSum:
    ((terms, _),) = _terms(section, lattice, may_vary=False)
    with blamed_on(section.name):
        return lattice.operator(terms)


def read_hamiltonian(top: Section, lattice: Lattice) -> Hamiltonian:
    if "hamiltonian" not in top.table and top.table.get("gates"):  # a circuit alone
        return Hamiltonian.of([], lattice.n_sites)
    groups = _terms(top.section("hamiltonian", None), lattice, may_vary=True)
    with blamed_on("hamiltonian"):
        return Hamiltonian.of([(lattice.operator(terms), s or 1.0) for terms, s in groups], lattice.n_sites)


def read_gates(top: Section, lattice: Lattice) -> tuple[Layer, ...]:
    if not isinstance(entries := top.raw("gates", []), list):
        raise top.refuse("gates", "a list of tables, each written [[gates]]")
    layers: dict[float, list[Gate]] = {}
    count = 0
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
            gates = checked_gates([Gate(matrix, sites) for sites in places], lattice.n_sites)
        for t in times:
            layers.setdefault(t, []).extend(gates)
    return tuple(Layer(t, tuple(layers[t])) for t in sorted(layers))


def _places(section: Section, lattice: Lattice, size: int) -> Sequence[Any]:
    if "sites" not in section.table and size <= 2:
        return range(lattice.n_sites) if size == 1 else lattice.bonds
    sites = section.raw("sites")
    is_one = not isinstance(sites, list) or (size > 1 and all(map(is_number, sites)))
    return section.keep("sites", [sites] if is_one else sites)


def read_named_operators(top: Section, lattice: Lattice) -> dict[str, PauliSum]:
    if "operators" not in top.table:
        return {}
    section, operators = top.section("operators", None, spell=str.lower), {}
    for name in section.table:
        if not re.fullmatch(r"(?!([ixyz][0-9]*)+$|(t|energy|infidelity_estimate|.*_err)$)[a-z][a-z0-9_]{0,79}", name):
            raise JobError(f"operators: {name[:80]!r} cannot be a name: use a word that is no Pauli term or column")
        operators[name] = read_operator(section.section(name, None), lattice)
        if sum(len(operator.terms) for operator in operators.values()) > MAX_TERMS:
            raise JobError(f"operators has more Pauli strings than the limit of {MAX_TERMS:,}")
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
