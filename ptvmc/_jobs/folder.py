"""The files of a run folder.

The CSV files only grow, so a step costs the same however long the run is. The checkpoint is written last, and
records how much of them belongs to finished steps: anything beyond is dropped on a restart.
"""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import os
import platform
import warnings
from collections.abc import Iterable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from vmcfid import Estimate

from .._dynamics.position import Position
from .._dynamics.results import Comparison, Compression, Event, Measurement, Run
from .._errors import JobError
from .._files import write_atomically
from . import checkpoint as _checkpoint
from .checkpoint import FORMAT_VERSION, Checkpoint, DamagedFile
from .job import Job

LOCK = ".lock"
_TABLES = ("observables.csv", "energy.csv", "compressions.csv", "exact.csv")  # the last only if asked for
_PATHS = ("initial.vector", "initial.run")  # they may move, as the checksum shows any change
_PACKAGES = ("ptvmc", "jax", "jaxlib", "flax", "numpy", "scipy")


def csv_bytes(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def observable_columns(names: Iterable[str]) -> list[str]:
    return ["t", *(name + suffix for name in names for suffix in ("", "_err")), "infidelity_estimate"]


def observable_row(measurement: Measurement) -> list[float]:
    values = [number for estimate in measurement.expect.values() for number in (estimate.mean, estimate.error)]
    return [measurement.t, *values, measurement.infidelity_estimate]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"


def _flat(table: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        value = dict(enumerate(value)) if key == "gates" else value
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)]


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._current, self._previous = self.path / "checkpoint.npz", self.path / "checkpoint.previous.npz"
        self._manifest = self.path / "run.json"

    def job(self) -> Job:
        try:
            version = json.loads(self._manifest.read_bytes())["format_version"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise JobError(f"{self.path} is not a run folder: it has no readable run.json") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise JobError(f"{self.path} has format version {version}, which needs a newer ptvmc than this one")
        return Job.read(self.path / "job.toml", is_saved=True)

    def check_accepts(self, job: Job) -> None:
        """Refuse a folder that holds anything but an earlier part of this job. Changes nothing."""
        if self.path.exists() and not self.path.is_dir():
            raise JobError(f"--out: {self.path} is a file, not a folder")
        if not self._manifest.exists():
            if self.path.exists() and {entry.name for entry in self.path.iterdir()} - {LOCK, "run.json.tmp"}:
                raise JobError(f"--out: {self.path} is not empty and holds no run: choose a new folder")
        elif (self.path / "job.toml").exists():
            old, new = dict(_flat(self.job().table)), dict(_flat(job.table))
            changed = [key for key in old | new if old.get(key) != new.get(key) and key not in _PATHS]
            if job.t_end >= old["evolution.t_end"]:
                changed = [key for key in changed if key != "evolution.t_end"]
            if changed:
                shown = "; ".join(
                    f"{k} was {old.get(k, 'not set')}, is now {new.get(k, 'not set')}" for k in changed[:10]
                )
                raise JobError(f"--out: {self.path} holds a run of another job: {shown}. Choose a new folder")

    def open(self, job: Job, checkpoint: Checkpoint | None, kernels: str) -> None:
        """Make the folder ready to take the steps after `checkpoint`, or all steps."""
        versions = {"python": platform.python_version()} | {name: _version(name) for name in _PACKAGES}
        manifest = json.loads(self._manifest.read_bytes()) if checkpoint else {"versions": versions, "kernels": kernels}
        if manifest.get("format_version") != FORMAT_VERSION:
            manifest["format_version"] = FORMAT_VERSION
            write_atomically(self._manifest, json.dumps(manifest, indent=2).encode() + b"\n")
        write_atomically(self.path / "job.toml", tomli_w.dumps(job.table).encode())
        if checkpoint is None:
            compressions = [field.name for field in dataclasses.fields(Compression)]
            headers = [observable_columns(job.observables), ["t", "energy", "energy_err"], compressions]
            headers += [["t", *Comparison._fields[:3], *job.observables]] if job.table["output"]["exact"] else []
            for name, header in zip(_TABLES, headers, strict=False):
                write_atomically(self.path / name, csv_bytes([header]))
            return
        if not self._is_whole(self._current, checkpoint):
            self._current.unlink(missing_ok=True)  # or the next step would make it the backup
        for name, length in zip(_TABLES, checkpoint.lengths, strict=False):
            os.truncate(self.path / name, length)

    def _is_whole(self, path: Path, checkpoint: Checkpoint) -> bool:
        try:
            return self._read(path, checkpoint.position).lengths == checkpoint.lengths
        except DamagedFile:
            return False

    def append(self, event: Event, *, keep_state: bool) -> None:
        m = event.measurement
        tables: list[list[Any]] = [[observable_row(m)], [(m.t, m.energy.mean, m.energy.error)]] if m else [[], []]
        tables.append([dataclasses.astuple(compression) for compression in event.compressions])
        if event.position.vectors:
            tables.append([(m.t, *m.exact[:3], *m.exact.expect.values())] if m and m.exact else [])
        lengths = []
        for name, rows in zip(_TABLES, tables, strict=False):
            with (self.path / name).open("ab") as file:
                if rows:
                    file.write(csv_bytes(rows))
                    file.flush()
                    os.fsync(file.fileno())
                lengths.append(file.tell())
        checkpoint = Checkpoint(event.position, tuple(lengths))
        if m and keep_state:
            (self.path / "states").mkdir(exist_ok=True)
            kept = checkpoint._replace(position=event.position._replace(vectors=None))
            write_atomically(self._kept(m.t), _checkpoint.encode(kept))
        write_atomically(self._current, _checkpoint.encode(checkpoint), backup=self._previous)

    def _kept(self, t: float) -> Path:
        return self.path / "states" / f"t={t!r}.npz"

    def _read(self, path: Path, template: Position) -> Checkpoint:
        checkpoint = _checkpoint.read(path, template)
        for name, length in zip(_TABLES, checkpoint.lengths, strict=False):
            if not (self.path / name).exists() or (self.path / name).stat().st_size < length:
                raise DamagedFile(f"{self.path / name} is missing or shorter than {path.name} records")
        return checkpoint

    def checkpoint(self, template: Position) -> Checkpoint | None:
        """The newest whole checkpoint, or None if no step was ever saved."""
        problems: list[str] = []
        for path in (self._current, self._previous):
            try:
                checkpoint = self._read(path, template) if path.exists() else None
            except DamagedFile as error:
                problems.append(str(error))
                continue
            if checkpoint is not None:
                if problems:
                    warnings.warn(f"{problems[0]}: using the checkpoint before it", stacklevel=3)
                return checkpoint
        if problems:
            raise JobError(f"{self.path} has no whole checkpoint: {'; '.join(problems)}")
        return None

    def latest(self, template: Position) -> Checkpoint:
        if (checkpoint := self.checkpoint(template)) is None:
            raise JobError(f"{self.path} holds no results yet")
        return checkpoint

    def _rows(self, checkpoint: Checkpoint, name: str) -> list[list[float]]:
        with (self.path / name).open("rb") as file:
            lines = file.read(checkpoint.lengths[_TABLES.index(name)]).splitlines()
        try:
            rows = [[float(cell) for cell in line.split(b",")] for line in lines[1:]]
            if any(len(row) != lines[0].count(b",") + 1 for row in rows):
                raise ValueError("a row has the wrong length")
        except ValueError as error:
            raise JobError(f"{self.path / name} has been changed since the run wrote it: {error}") from error
        return rows

    def measurements(self, job: Job, checkpoint: Checkpoint) -> list[Measurement]:
        pairs = zip(self._rows(checkpoint, "observables.csv"), self._rows(checkpoint, "energy.csv"), strict=True)
        exact = self._rows(checkpoint, "exact.csv") if job.table["output"]["exact"] else []
        comparisons = {
            t: Comparison(total, integration, optimization, dict(zip(job.observables, means, strict=True)))
            for t, total, integration, optimization, *means in exact
        }
        return [
            Measurement(
                row[0],
                {name: Estimate(*row[2 * k + 1 : 2 * k + 3]) for k, name in enumerate(job.observables)},
                Estimate(*energy[1:]),
                row[-1],
                comparisons.get(row[0]),
            )
            for row, energy in pairs
        ]

    def kept_position(self, t: float, template: Position) -> Position:
        try:
            return _checkpoint.read(self._kept(t), template).position
        except DamagedFile as error:
            raise JobError(str(error)) from error

    def results(self, job: Job, checkpoint: Checkpoint, template: Position) -> Run:
        position, measurements = checkpoint.position, self.measurements(job, checkpoint)
        compressions = [
            Compression(t, int(substep), before, after, int(iterations), damping, seconds)
            for t, substep, before, after, iterations, damping, seconds in self._rows(checkpoint, "compressions.csv")
        ]
        kept = measurements if job.table["output"]["keep_states"] else []
        positions = (self.kept_position(m.t, template) for m in kept)
        return Run._of(measurements, compressions, position, [at.frame.wrap(at.state) for at in positions])
