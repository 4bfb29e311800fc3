"""Run a job in a folder, and read such a folder back."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import filelock
import jax
import numpy as np
from jax.experimental import multihost_utils

import vmcfid

from ._checkpoint import Checkpoint
from ._cost import check_memory
from ._folder import LOCK, RunFolder
from ._job import MAX_SAMPLES, Job, JobSource, read_observables
from ._job_text import JobError
from ._plot import plot
from ._results import AccuracyError, Run
from ._solver import Solver
from ._watch import warn_once, with_progress

Folder = str | os.PathLike[str]


def _is_writer() -> bool:
    return jax.process_index() == 0


@contextmanager
def _in_step() -> Iterator[None]:
    """Wait for the other processes after this block, and fail with them."""
    failed = True
    try:
        yield
        failed = False
    finally:
        if jax.process_count() > 1 and np.any(multihost_utils.process_allgather(failed)) and not failed:
            raise JobError("another process could not use the run folder: see its message")


@contextmanager
def _claimed(folder: RunFolder, job: Job) -> Iterator[None]:
    folder.check_accepts(job)
    try:
        folder.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder.path / LOCK).acquire(blocking=False)
    except filelock.Timeout as error:
        raise JobError(f"--out: another run is using {folder.path}") from error
    except OSError as error:
        raise JobError(f"--out: cannot write to {folder.path}: {error.strerror}") from error
    with lock:
        folder.check_accepts(job)  # another run may have ended in between
        yield


def _template(job: Job, solver: Solver) -> vmcfid.State:
    return solver.with_diagonal(job.initial_state())


def _latest(folder: RunFolder, template: vmcfid.State) -> Checkpoint:
    checkpoint = folder.checkpoint(template)
    if checkpoint is None:
        raise JobError(f"{folder.path} holds no results yet")
    return checkpoint


def run_job(job: JobSource, out: Folder, *, progress: bool = False) -> Run:
    """Run a job file, or a mapping with the same keys, and save every step in the folder `out`.

    If `out` holds an earlier part of the same job, the run goes on from there. A larger `t_end` extends it.

    Raises:
        JobError: The job is bad, or `out` holds something else. Nothing has been changed.
        AccuracyError: A compression failed. The results up to then are in `out`, and in its `run`.
        OSError: The folder could not be written. Its last checkpoint is whole.
    """
    checked, folder = Job.read(job), RunFolder(out)
    if jax.default_backend() == "cpu":
        check_memory(checked, jax.local_device_count())
    with ExitStack() as stack:
        with _in_step():
            if _is_writer():
                stack.enter_context(_claimed(folder, checked))
        solver = checked.solver()
        template = _template(checked, solver)
        try:
            _go_on(checked, solver, folder, template, progress)
        except (AccuracyError, KeyboardInterrupt) as error:
            if folder.checkpoint(template) is not None:
                run = _finish(checked, folder, template)
                if isinstance(error, AccuracyError):
                    error.run = run
            raise
        return _finish(checked, folder, template)


def _go_on(job: Job, solver: Solver, folder: RunFolder, template: vmcfid.State, progress: bool) -> None:
    keep_state = job.table["output"]["keep_states"]
    with _in_step():
        checkpoint = folder.checkpoint(template)
    first = solver.start(template, 0.0) if checkpoint is None else None
    with _in_step():
        if _is_writer():
            folder.open(job, checkpoint)
            if first is not None:
                folder.append(first, keep_state=keep_state)
    with _in_step():
        checkpoint = checkpoint or _latest(folder, template)
        position, first_energy = checkpoint.position, folder.measurements(job, checkpoint)[0].energy

    events = warn_once(solver.advance(position, job.outputs(position.t)), first_energy, job.H)
    for event in with_progress(events, 0.0, position.t, job.t_end, progress and _is_writer()):
        with _in_step():
            if _is_writer():
                folder.append(event, keep_state=keep_state)


def _finish(job: Job, folder: RunFolder, template: vmcfid.State) -> Run:
    run = folder.results(job, _latest(folder, template))
    if _is_writer():
        plot(run, folder.path / "run.png")
    return run


def load(folder: Folder) -> Run:
    """The results in a run folder, finished or not. Reading one never runs code from it."""
    files = RunFolder(folder)
    job = files.job()
    return files.results(job, _latest(files, _template(job, job.solver())))


def measure(folder: Folder, observables: Sequence[str], *, samples: int | None = None) -> Run:
    """Measure the states that a job kept. Returns its results with `expect` and `energy` measured anew.

    Args:
        folder: The folder of a job with `keep_states = true`.
        observables: Names as in a job file, such as "Z", "XX" or "Z0 Z5".
        samples: By default the job's `observable_samples`.
    """
    files = RunFolder(folder)
    job = files.job()
    if not job.table["output"]["keep_states"]:
        raise JobError(f"{files.path} has no states to measure: its job needs keep_states = true under [output]")
    job = dataclasses.replace(job, observables=read_observables(observables, job.lattice))
    if samples is not None:
        if not 16 <= samples <= MAX_SAMPLES:
            raise JobError(f"samples must be from 16 to {MAX_SAMPLES:,}, got {samples}")
        sampler = job.observable_sampler
        sampler = sampler if isinstance(sampler, vmcfid.Metropolis) else vmcfid.Metropolis()
        job = dataclasses.replace(job, observable_sampler=dataclasses.replace(sampler, n_samples=samples))
    run, solver = load(folder), job.solver()
    template = _template(job, solver)
    measurements = [solver.measure(files.kept_position(t, template)) for t in run.times.tolist()]
    return Run._of(measurements, run.compressions, run.state, run.state_time, run.states)
