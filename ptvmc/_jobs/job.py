"""A job: the keys of the file, their defaults and limits, and the objects that they describe."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import jax

import productexp
import vmcfid
from vmcfid import PauliSum, State

from .._dynamics.exact import MAX_EXACT_SITES
from .._dynamics.memory import check_at_hand, sample_bytes
from .._dynamics.position import Position
from .._dynamics.solver import Observable, Solver
from .._dynamics.stepper import DEFAULT_MAX_STEP_INFIDELITY, Fitter, Sampler, Stepper, default_samples
from .._errors import JobError
from .._networks.default_network import Needs
from .._networks.product import uniform_state
from .._physics.factors import DEFAULT_SCHEME, check_taylor
from .._physics.hamiltonian import Hamiltonian
from .._physics.lattice import Lattice
from .._physics.plan import Layer, Plan
from .checkpoint import NotImported
from .job_ansatz import Ansatz, read_ansatz
from .job_operators import (
    MAX_SITES,
    layers_of,
    read_gates,
    read_hamiltonian,
    read_lattice,
    read_named_operators,
    read_observables,
)
from .job_start import Start, read_start
from .job_text import Section, blamed_on, read_toml

MAX_FULL_SUM_SITES = 24
MAX_SAMPLES = 2**24
MAX_STEPS = 10_000_000

_TABLES = ("lattice", "hamiltonian", "initial", "evolution", "gates", "operators", "ansatz", "sampling", "output")
_KEYS = ("observables", *_TABLES)

JobSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Job:
    """A checked job. Reading one allocates nothing large, starts no device and imports no user's module."""

    table: dict[str, Any]  # the file, with every default filled in
    lattice: Lattice
    H: Hamiltonian
    layers: tuple[Layer, ...]
    start: Start
    operators: dict[str, PauliSum]
    observables: dict[str, Observable]
    ansatz: Ansatz
    sampler: Sampler
    observable_sampler: Sampler

    @classmethod
    def read(cls, source: JobSource, *, exact: bool = False, is_saved: bool = False) -> Job:
        """`is_saved` is for the job of a run folder, which must open without the files that its start names."""
        if isinstance(source, Mapping):
            table, base = dict(source), Path.cwd()
        else:
            table, base = read_toml(Path(source)), Path(source).parent
        top = Section("", table, _KEYS)
        lattice = read_lattice(top)
        # All that can be counted comes first, as the operators and the start of a large job take long to build.
        scheme, sampling = _evolution(top), _sampling_table(top, lattice, is_saved)
        _output(top, lattice, exact)
        gates, terms = read_gates(top, lattice), read_hamiltonian(top, lattice)
        operators = {name: named.operator() for name, named in read_named_operators(top, lattice).items()}
        observables = read_observables(top.raw("observables"), lattice, operators)
        top.keep("observables", list(observables))

        H = terms.hamiltonian()
        with blamed_on("evolution.scheme"):
            check_taylor(scheme, H.at(0.0))
        start = read_start(top, lattice, None if is_saved else base)
        layers = layers_of(gates, lattice.n_sites)
        needs = None
        if not is_saved:
            plan = Plan.of(H, scheme, layers, start.frame)
            followed = plan.to_follow(start.operators, always=start.is_fitted)
            needs = Needs(lattice, followed, start.vector, plan.site_by_site)
        ansatz = read_ansatz(top, lattice, needs, start.ansatz, None if is_saved else base)
        samplers = _samplers(sampling, lattice, ansatz)
        table = {key: top.resolved[key] for key in _KEYS if key in top.resolved}
        return cls(table, lattice, H, layers, start, operators, observables, ansatz, *samplers)

    @property
    def t_end(self) -> float:
        return self.table["evolution"]["t_end"]

    def outputs(self, after: float) -> Iterator[float]:
        """The output times that follow `after`: the multiples of output_every, and t_end."""
        every = Decimal(repr(self.table["evolution"]["output_every"]))  # so that 3 × 0.1 is 0.3
        count = int(Decimal(repr(after)) / every)
        while (t := float(count * every)) < self.t_end - 1e-9 * float(every):
            if t > after + 1e-9 * float(every):
                yield t
            count += 1
        if self.t_end > after:
            yield self.t_end

    def key(self, purpose: int) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.table["sampling"]["seed"]), purpose)

    def template(self, *, with_model: bool = True, network: Any = None) -> Position:
        """What a checkpoint is read into. Its frame and its generator are those that format 1 leaves unsaid."""
        n_sites, frame = self.lattice.n_sites, self.start.frame
        state = State(NotImported(self.ansatz.table.get("module", "")), None, n_sites)
        if with_model:
            with blamed_on("ansatz"):
                state = uniform_state(network or self.ansatz.network, n_sites, self.key(0))
        Z = frame.rotate(self.H.terms[0]).diagonal_part()
        return Position(state.apply_exponential(Z, 0) if Z.terms else state, frame)

    def solver(self) -> Solver:
        evolution = self.table["evolution"]
        fitter = Fitter(self.sampler, self.key(1), None, evolution["max_step_infidelity"])
        scheme = productexp.scheme(evolution["scheme"])
        return Solver(
            Stepper(self.H, scheme, evolution["mode"], evolution["centred"], fitter),
            evolution.get("dt", math.inf),
            evolution.get("tolerance"),
            self.layers,
            self.observables,
            self.observable_sampler,
            self.table["output"]["exact"],
        )


def _evolution(top: Section) -> productexp.Scheme:
    keys = ("t_end", "dt", "tolerance", "output_every", "scheme", "mode", "centred", "max_step_infidelity")
    section = top.section("evolution", keys)
    t_end = section.number("t_end")
    if "tolerance" in section.table:
        section.number("tolerance")
    if "tolerance" in section.table and "dt" not in section.table:
        dt, every = math.inf, section.number("output_every")
    else:
        dt = section.number("dt")
        every = section.number("output_every", dt)
    if t_end > MAX_STEPS * min(dt, every):
        field = "dt" if dt <= every else "output_every"
        raise JobError(f"evolution.t_end over evolution.{field} is above the limit of {MAX_STEPS:,} steps")
    with blamed_on("evolution.scheme"):
        scheme = productexp.scheme(section.raw("scheme", DEFAULT_SCHEME))
    section.keep("scheme", scheme.name)
    section.choice("mode", ("real", "imaginary"), "real")
    section.flag("centred", True)
    if section.number("max_step_infidelity", DEFAULT_MAX_STEP_INFIDELITY) > 1:
        raise section.refuse("max_step_infidelity", "at most 1")
    return scheme


def _sampling_table(top: Section, lattice: Lattice, is_saved: bool) -> Section:
    """Checks the numbers of samples that are given. Their defaults wait for the network."""
    keys = ("method", "samples", "observable_samples", "sweep_size", "mixed_precision", "seed")
    section = top.section("sampling", keys, optional=True)
    section.integer("seed", 0, low=0, high=2**63 - 1)
    if str(section.raw("method", "")).strip().lower() != "full":
        for key in ("samples", "observable_samples"):
            count = _sample_count(section, key, MAX_SAMPLES)
            del section.resolved[key]
            if key in section.table and not is_saved:  # results open on a smaller machine too
                check_at_hand(sample_bytes(count, lattice.n_sites), f"{section.field(key)} alone", "fewer")
    return section


def _sample_count(section: Section, key: str, default: int) -> int:
    return section.integer(key, default, low=16, high=MAX_SAMPLES)


def _samplers(section: Section, lattice: Lattice, ansatz: Ansatz) -> tuple[Sampler, Sampler]:
    kind = ansatz.table["kind"]
    if section.choice("method", ("metropolis", "full"), "full" if kind == "vector" else "metropolis") == "full":
        if lattice.n_sites > MAX_FULL_SUM_SITES:
            raise JobError(f'sampling.method = "full" takes {MAX_FULL_SUM_SITES} sites at most, not {lattice.n_sites}')
        return vmcfid.FullSum(), vmcfid.FullSum()
    usual = default_samples(0 if kind == "module" else ansatz.network.n_parameters)
    samples = _sample_count(section, "samples", usual)
    measured = _sample_count(section, "observable_samples", samples)
    sweep_size = section.integer("sweep_size", lattice.n_sites, high=100 * MAX_SITES)
    mixed = section.flag("mixed_precision", True)
    # A short sweep may do for the fits, but error bars are smaller with a whole one.
    return (
        vmcfid.Metropolis(samples, sweep_size=sweep_size, mixed_precision=mixed),
        vmcfid.Metropolis(measured, sweep_size=max(sweep_size, lattice.n_sites), mixed_precision=mixed),
    )


def _output(top: Section, lattice: Lattice, exact: bool) -> None:
    section = top.section("output", ("keep_states", "exact"), optional=True)
    section.flag("keep_states", False)
    if section.keep("exact", section.flag("exact", False) or exact) and lattice.n_sites > MAX_EXACT_SITES:
        raise JobError(f"--exact, or output.exact, takes {MAX_EXACT_SITES} sites at most, not {lattice.n_sites}")
