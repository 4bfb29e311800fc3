"""Checkpoints and kept states: NumPy archives of plain arrays, written atomically and read without pickle."""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

import vmcfid

from .._dynamics.position import Position, Vectors
from .._physics.frame import ROTATIONS, Frame

FORMAT_VERSION = 2
_SCALARS = {"t": float, "steps": int, "angle": float, "fitted_angle": float, "next_dt": float}


class DamagedFile(Exception):
    """An archive that is cut short, corrupt or not of this job."""


@dataclasses.dataclass(frozen=True)
class NotImported(vmcfid.Model):
    """Stands for a user's module. Its parameters are the arrays of the checkpoint, by their names."""

    name: str

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> NoReturn:
        raise ValueError(
            f"the network of this run is the module {self.name}, and importing it would run its code. If you trust "
            "it, load the run with import_module=True"
        )


class Checkpoint(NamedTuple):
    position: Position
    lengths: tuple[int, ...]  # the bytes of each CSV file that belong to the finished steps


def _names(state: vmcfid.State) -> list[str]:
    paths = jax.tree.leaves_with_path(state.parameters)
    return ["parameters/" + jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in paths]


def encode(checkpoint: Checkpoint) -> bytes:
    position = checkpoint.position
    arrays = dict(zip(_names(position.state), jax.tree.leaves(position.state.parameters), strict=True))
    arrays |= {"format_version": FORMAT_VERSION, "angles": position.state.angles, "lengths": checkpoint.lengths}
    arrays |= {name: getattr(position, name) for name in _SCALARS}
    generators = [{s: (c.real, c.imag) for s, c in generator.terms.items()} for generator in position.state.generators]
    arrays |= {"frame": position.frame.numbers, "generators": np.frombuffer(json.dumps(generators).encode(), np.uint8)}
    if position.vectors is not None:
        arrays |= position.vectors._asdict()
    if position.warm_start is not None:
        arrays |= {name: value for name, value in vars(position.warm_start).items() if value is not None}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _state(arrays: dict[str, np.ndarray], template: vmcfid.State) -> vmcfid.State:
    generators = template.generators
    if "generators" in arrays:
        tables = json.loads(arrays["generators"].tobytes())
        generators = tuple(
            vmcfid.PauliSum({s: complex(*c[:2]) for s, c in t.items()}, template.n_sites) for t in tables
        )
    if arrays["angles"].shape != (len(generators),):
        raise ValueError("it does not have one angle for each generator")
    if isinstance(template.model, NotImported):
        parameters = {name.partition("/")[2]: a for name, a in arrays.items() if name.startswith("parameters/")}
    else:
        leaves, structure = jax.tree.flatten(template.parameters)
        values = [arrays[name] for name in _names(template)]
        if [value.shape for value in values] != [leaf.shape for leaf in leaves]:
            raise ValueError("its arrays do not have the shapes of the job's network")
        parameters = jax.tree.unflatten(structure, values)
    return dataclasses.replace(template, parameters=parameters, generators=generators, angles=arrays["angles"])


def _position(arrays: dict[str, np.ndarray], template: Position) -> Position:
    frame = Frame(tuple(arrays["frame"].tolist())) if "frame" in arrays else template.frame
    if len(frame.numbers) != template.state.n_sites or not set(frame.numbers) <= set(range(len(ROTATIONS))):
        raise ValueError("its frame does not fit the lattice")
    arrays = {"fitted_angle": arrays["angle"], "next_dt": np.array(np.inf)} | arrays  # format 1 has neither
    scalars: dict[str, Any] = {name: kind(arrays[name]) for name, kind in _SCALARS.items()}
    warm_start = None
    if "damping" in arrays:
        warm_start = vmcfid.WarmStart(arrays.get("chains"), arrays.get("check_chains"), float(arrays["damping"]))
    vectors = Vectors(arrays["exact"], arrays["ideal"]) if "exact" in arrays else None
    return Position(_state(arrays, template.state), frame, warm_start=warm_start, vectors=vectors, **scalars)


def read(path: Path, template: Position) -> Checkpoint:
    """`template` is a position of the same job, which gives the model and the shapes."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        return Checkpoint(_position(arrays, template), tuple(arrays["lengths"].tolist()))
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DamagedFile(f"{path} cannot be read ({error})") from error
