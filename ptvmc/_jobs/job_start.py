"""The keys of a job that describe its start."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from vmcfid import PauliSum

from .._dynamics.fitted import cheapest, fit_position, vector_in_frame, vector_position
from .._dynamics.ground_state import DEFAULT_MAX_ITERATIONS, find_ground_state
from .._dynamics.position import Position
from .._dynamics.results import Event
from .._dynamics.stepper import Fitter
from .._errors import JobError
from .._networks.product import Product
from .._physics.frame import Frame
from .._physics.lattice import Lattice
from .job_operators import read_terms
from .job_text import Section, blamed_on

if TYPE_CHECKING:
    from .job import Job

_MAX_VECTOR_SITES = 24


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of a start before it is built, all in its frame."""

    frame: Frame
    build: Callable[[Job, Fitter], Event]
    operators: Sequence[PauliSum] = ()  # the network must not have a symmetry that these break
    vector: np.ndarray | None = None
    is_fitted: bool = False
    ansatz: dict[str, Any] | None = None  # that of the run which it continues


def read_start(top: Section, lattice: Lattice, base: Path | None) -> Start:
    """`base` is the folder that paths start from. None reads no file, for a job whose start is already saved."""
    section = top.section("initial", ("state", "ground_state", "max_iterations", "vector", "run", "checksum"))
    files = [key for key in ("vector", "run") if key in section.table]
    if not files:
        return _product(section, lattice)
    if others := set(section.table) - {files[0], "checksum"}:
        raise JobError(f"initial.{files[0]} cannot go together with initial.{min(others)}")
    path = Path(section.text(files[0]))
    if base is None:
        section.text("checksum")
        return Start(Frame((0,) * lattice.n_sites), _unread)
    with blamed_on(f"initial.{files[0]}"):
        path = Path(section.keep(files[0], str((base / path.expanduser()).resolve())))
        start, arrays = (_vector if files == ["vector"] else _run)(path, lattice)
    # The same command must not go on from a start that has changed since.
    section.keep("checksum", hashlib.sha256(b"".join(np.asarray(a).tobytes() for a in arrays)).hexdigest()[:16])
    return start


def _unread(job: Job, fitter: Fitter) -> Event:
    raise JobError("the start of this job was not read")


def _product(section: Section, lattice: Lattice) -> Start:
    seeks_ground_state = "ground_state" in section.table
    with blamed_on("initial.state"):
        state = section.raw("state", "+x") if seeks_ground_state else section.raw("state")
        product = Product.of(state, lattice.n_sites, lattice)
    first = product.directions[0]
    section.keep("state", first if all(direction == first for direction in product.directions) else product.directions)

    def position(job: Job) -> Position:
        return Position(product.of_network(job.ansatz.network, job.key(0)), product.frame)

    if not seeks_ground_state:
        if stray := set(section.table) - {"state"}:
            raise JobError(f"initial.{min(stray)} does not apply to a product state")
        return Start(product.frame, lambda job, _: Event(position(job), []), product.generators)
    H = read_terms(section.section("ground_state", None), lattice).operator()
    limit = section.integer("max_iterations", DEFAULT_MAX_ITERATIONS, high=10**7)

    def build(job: Job, fitter: Fitter) -> Event:
        return Event(find_ground_state(H, position(job), fitter.sampler, fitter.key, limit)._position, [])

    return Start(product.frame, build, [product.frame.rotate(H), *product.generators], is_fitted=True)


def _fitted(job: Job, fitter: Fitter, target: Position) -> Event:
    sampler = cheapest(fitter.sampler, job.lattice.n_sites)
    return fit_position(job.ansatz.network, target, sampler, fitter.key, fitter.max_step_infidelity)


def _vector(path: Path, lattice: Lattice) -> tuple[Start, list[Any]]:
    if lattice.n_sites > _MAX_VECTOR_SITES:
        raise ValueError(f"a vector takes {_MAX_VECTOR_SITES} sites at most, not {lattice.n_sites}")
    try:
        vector = np.lib.format.open_memmap(path, mode="r")  # mapped, so that a wrong file allocates nothing
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read {path} as an array that numpy.save wrote: {error}") from error
    if vector.size != 2**lattice.n_sites:
        raise ValueError(f"{lattice.n_sites} sites need {2**lattice.n_sites} amplitudes, got shape {vector.shape}")
    frame, rotated = vector_in_frame(vector)
    target = vector_position(frame, rotated)
    return Start(frame, lambda job, fitter: _fitted(job, fitter, target), vector=rotated, is_fitted=True), [vector]


def _run(path: Path, lattice: Lattice) -> tuple[Start, list[Any]]:
    from .folder import RunFolder  # which needs this module

    folder = RunFolder(path)
    old = folder.job()
    end = folder.latest(old.template(with_model=False)).position
    if old.lattice.n_sites != lattice.n_sites:
        raise ValueError(f"{path} has {old.lattice.n_sites} sites, but this job has {lattice.n_sites}")
    if end.t < old.t_end:
        raise ValueError(f"{path} has only reached t = {end.t:g} of {old.t_end:g}: finish that run first")

    def build(job: Job, fitter: Fitter) -> Event:
        # Only a module that this job names itself is imported.
        holder = job if old.ansatz.table["kind"] == "module" else old
        position = folder.latest(old.template(network=holder.ansatz.network)).position
        return _fitted(job, fitter, position._replace(t=0.0, next_dt=np.inf))

    arrays = [*jax.tree.leaves(end.state.parameters), end.state.angles]
    return Start(end.frame, build, end.state.generators, ansatz=old.ansatz.table), arrays
