"""Checkpoints and kept states: NumPy archives of plain arrays, written atomically and read without pickle."""

from __future__ import annotations

import dataclasses
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import vmcfid

from ._solver import Position

FORMAT_VERSION = 1


class DamagedFile(Exception):
    """An archive that is cut short, corrupt or not of this job."""


class Checkpoint(NamedTuple):
    position: Position
    lengths: tuple[int, ...]  # the bytes of each CSV file that belong to the finished steps


def write_atomically(path: Path, data: bytes, *, backup: Path | None = None) -> None:
    """After a crash at any moment, `path` or `backup` holds a whole file."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if backup is not None and path.exists():
            path.replace(backup)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _names(state: vmcfid.State) -> list[str]:
    paths = jax.tree.leaves_with_path(state.parameters)
    return ["parameters/" + jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in paths]


def encode(checkpoint: Checkpoint) -> bytes:
    position = checkpoint.position
    arrays = dict(zip(_names(position.state), jax.tree.leaves(position.state.parameters), strict=True))
    arrays |= {"format_version": FORMAT_VERSION, "angles": position.state.angles, "lengths": checkpoint.lengths}
    arrays |= {"t": position.t, "steps": position.steps, "angle": position.angle}
    if position.warm_start is not None:
        arrays |= {name: value for name, value in vars(position.warm_start).items() if value is not None}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def read(path: Path, template: vmcfid.State) -> Checkpoint:
    """`template` is a state of the same job, which gives the model and the shapes."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        leaves, structure = jax.tree.flatten(template.parameters)
        values = [arrays[name] for name in (*_names(template), "angles")]
        if [v.shape for v in values] != [leaf.shape for leaf in (*leaves, template.angles)]:
            raise ValueError("its arrays do not have the shapes of the job's network")
        state = dataclasses.replace(template, parameters=jax.tree.unflatten(structure, values[:-1]), angles=values[-1])
        warm_start = None
        if "damping" in arrays:
            warm_start = vmcfid.WarmStart(arrays.get("chains"), arrays.get("check_chains"), float(arrays["damping"]))
        position = Position(state, float(arrays["t"]), int(arrays["steps"]), float(arrays["angle"]), warm_start)
        return Checkpoint(position, tuple(arrays["lengths"].tolist()))
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise DamagedFile(f"{path} cannot be read ({error})") from error
