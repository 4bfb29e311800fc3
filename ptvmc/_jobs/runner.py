"""Run a job in a folder, and read such a folder back."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import filelock
import jax
import numpy as np
from jax.experimental import multihost_utils

import vmcfid

from .._dynamics.position import Position
from .._dynamics.results import AccuracyError, Event, Run
from .._dynamics.solver import Solver
from .._dynamics.watch import Callback, warn_once, with_callback, with_progress
from .._errors import JobError
from .cost import check_memory
from .folder import LOCK, RunFolder
from .job import MAX_SAMPLES, Job, JobSource
from .job_operators import read_observables
from .job_text import blamed_on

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


def run_job(
    job: JobSource, out: Folder, *, exact: bool = False, callback: Callback | None = None, progress: bool = False
) -> Run:
    """Run a job file, or a mapping with the same keys, and save every step in the folder `out`.

    If `out` holds an earlier part of the same job, the run goes on from there. A larger `t_end` extends it.
    `exact`, `callback` and `progress` are as for `evolve`.

    Raises:
        JobError: The job is bad, or `out` holds something else. Nothing has been changed.
        AccuracyError: A compression failed. The results up to then are in `out`, and in its `run`.
        OSError: The folder could not be written. Its last checkpoint is whole.
    """
    checked = Job.read(job, exact=exact)
    check_fits_devices(checked)
    return run_checked(checked, RunFolder(out), callback, progress)


def check_fits_devices(job: Job) -> None:
    if jax.default_backend() == "cpu":
        check_memory(job, jax.local_device_count())


def run_checked(
    job: Job,
    folder: RunFolder,
    callback: Callback | None,
    progress: bool,
    announce: Callable[[str], None] | None = None,
) -> Run:
    """`announce` is told which kernels the run takes."""
    template = job.template()
    with blamed_on("the environment"):
        kernels = vmcfid.describe_kernels(template.state)
    with ExitStack() as stack:
        with _in_step():
            if _is_writer():
                stack.enter_context(_claimed(folder, job))
        if announce and _is_writer():
            announce(kernels)
        try:
            _go_on(job, folder, template, callback, progress)
        except (AccuracyError, KeyboardInterrupt) as error:
            if folder.checkpoint(template) is not None:
                run = _finish(job, folder, template)
                if isinstance(error, AccuracyError):
                    error.run = run
            raise
        return _finish(job, folder, template)


def _first_event(job: Job, solver: Solver) -> Event:
    try:
        with blamed_on("ansatz"):
            built = job.start.build(job, solver.stepper.fitter)
            position = solver.prepared(built.position)
    except FloatingPointError as error:
        raise AccuracyError(f"the start could not be made: {error}") from error
    return solver.start(built._replace(position=position))


def _go_on(job: Job, folder: RunFolder, template: Position, callback: Callback | None, progress: bool) -> None:
    solver, keep_state = job.solver(), job.table["output"]["keep_states"]
    with _in_step():
        checkpoint = folder.checkpoint(template)
    first = [_first_event(job, solver)] if checkpoint is None else []
    with _in_step():
        if _is_writer():
            folder.open(job, checkpoint, vmcfid.describe_kernels(template.state))
            for event in first:
                folder.append(event, keep_state=keep_state)
    with _in_step():
        checkpoint = checkpoint or folder.latest(template)
        position, first_energy = checkpoint.position, folder.measurements(job, checkpoint)[0].energy

    events: Iterator[Event] = itertools.chain(first, solver.advance(position, job.outputs(position.t)))
    is_conserved = job.H.is_constant and not any(0 < layer.t <= position.t for layer in job.layers)
    events = with_callback(warn_once(events, solver.stepper, first_energy if is_conserved else None), callback)
    for event in with_progress(events, 0.0, position.t, job.t_end, progress and _is_writer()):
        with _in_step():
            if _is_writer() and event.position.t > position.t:
                folder.append(event, keep_state=keep_state)


def _finish(job: Job, folder: RunFolder, template: Position) -> Run:
    run = folder.results(job, folder.latest(template), template)
    if _is_writer():
        run.plot(folder.path / "run.png")
    return run


def load(folder: Folder, *, import_module: bool = False) -> Run:
    """The results in a run folder, finished or not. Reading one never runs code from it.

    If the job names a module of the user's, the states have their parameters but give no amplitudes, unless
    `import_module` allows the import, and so runs that module's code.
    """
    files = RunFolder(folder)
    job = files.job()
    template = job.template(with_model=import_module or job.ansatz.table["kind"] != "module")
    return files.results(job, files.latest(template), template)


def measure(
    folder: Folder, observables: Sequence[str], *, samples: int | None = None, import_module: bool = False
) -> Run:
    """Measure the states that a job kept. Returns its results with `expect` and `energy` measured anew.

    Args:
        folder: The folder of a job with `keep_states = true`.
        observables: Names as in a job file, such as "Z", "XX" or "Z0 Z5".
        samples: By default the job's `observable_samples`.
        import_module: As for `load`.
    """
    files = RunFolder(folder)
    job = saved = files.job()
    if not job.table["output"]["keep_states"]:
        raise JobError(f"{files.path} has no states to measure: its job needs keep_states = true under [output]")
    if job.ansatz.table["kind"] == "module" and not import_module:
        raise JobError(
            f"the network of {files.path} is the module {job.ansatz.table['module']}, and importing it would run its "
            "code. If you trust it, pass --import-module"
        )
    job = dataclasses.replace(job, observables=read_observables(observables, job.lattice, job.operators))
    if samples is not None:
        if not 16 <= samples <= MAX_SAMPLES:
            raise JobError(f"samples must be from 16 to {MAX_SAMPLES:,}, got {samples}")
        sampler = job.observable_sampler
        sampler = sampler if isinstance(sampler, vmcfid.Metropolis) else vmcfid.Metropolis()
        job = dataclasses.replace(job, observable_sampler=dataclasses.replace(sampler, n_samples=samples))
    template, solver = job.template(), job.solver()
    checkpoint = files.latest(template)
    run = files.results(saved, checkpoint, template)
    measurements = [solver.measure(files.kept_position(t, template)) for t in run.times.tolist()]
    return Run._of(measurements, run.compressions, checkpoint.position, run.states)
