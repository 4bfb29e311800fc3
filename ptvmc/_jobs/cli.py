"""The command `ptvmc`."""

from __future__ import annotations

import argparse
import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import jax
from tqdm import tqdm

from vmcfid import Estimate

from .._dynamics.plot import plot
from .._dynamics.results import AccuracyError, Measurement
from .._dynamics.watch import Callback
from .._errors import JobError
from .compile_cache import use_compile_cache
from .cost import check_job, usable_cores
from .folder import RunFolder, csv_bytes, observable_columns, observable_row
from .job import Job
from .runner import check_fits_devices, load, measure, run_checked


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise JobError(f"{message} (see {self.prog} --help)")


class _Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ptvmc", description="Quantum spin dynamics with neural networks.", allow_abbrev=False)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Any, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(action=action)
        return subparser

    run = command("run", _run, "run a job, or go on with it from its folder")
    run.add_argument("job", metavar="JOB.toml")
    run.add_argument("--out", required=True, metavar="DIR", help="the run folder")
    run.add_argument("--exact", action="store_true", help="compare with exact state vectors, on up to 20 sites")
    run.add_argument("--quiet", action="store_true", help="show no progress bar")
    hosts = run.add_argument_group("several processes", "Under Slurm these are found automatically.")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    hosts.add_argument("--processes", type=int, metavar="N", help="the number of processes")
    hosts.add_argument("--process-id", type=int, metavar="K", help="the number of this one, from 0")

    command("check", _check, "check a job, and estimate its memory and time").add_argument("job", metavar="JOB.toml")

    again = command("measure", _measure, "measure the states that a run kept, and print a CSV table")
    again.add_argument("folder", metavar="DIR")
    again.add_argument("observables", nargs="+", metavar="OBSERVABLE", help='such as Z, XX or "Z0 Z5"')
    again.add_argument("--samples", type=int, metavar="N", help="by default as many as the job used")
    again.add_argument("--import-module", action="store_true", help="import the job's own network, and so run its code")
    for subparser in (run, again):
        subparser.add_argument("--cores", type=int, metavar="N", help="CPU cores to use; by default all")

    draw = command("plot", _plot, "draw one run, or several together")
    draw.add_argument("folders", nargs="+", metavar="DIR")
    draw.add_argument("--out", required=True, metavar="FILE", help="a new .png, .pdf or .svg file")
    return parser


def _use_cores(cores: int | None) -> None:
    """One JAX device a core, which is much faster than threads inside small kernels. A GPU still comes first."""
    if cores is not None and not 1 <= cores <= 1024:
        raise JobError(f"--cores must be from 1 to 1024, got {cores}")
    chosen = jax.config.jax_num_cpu_devices > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")  # type: ignore[attr-defined]
    if cores is not None or not chosen:
        jax.config.update("jax_num_cpu_devices", cores or usable_cores())


def _join_processes(arguments: argparse.Namespace) -> None:
    address, count, number = arguments.coordinator, arguments.processes, arguments.process_id
    if (address, count, number) == (None, None, None):
        # Only srun sets this: a batch script with several tasks may still start a single process.
        if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
            jax.distributed.initialize(cluster_detection_method="slurm")
        return
    if None in (address, count, number):
        raise JobError("--coordinator, --processes and --process-id must be given together")
    if not 0 <= number < count:
        raise JobError(f"--process-id must be from 0 to --processes minus 1, got {number} with {count} processes")
    if not address.rpartition(":")[0] or not address.rpartition(":")[2].isdigit():
        raise JobError(f"--coordinator must be HOST:PORT, got {address!r}")
    jax.distributed.initialize(address, count, number, coordinator_bind_address=address)


@contextmanager
def _stopping_on_signals() -> Iterator[Callback]:
    """Stopping anywhere is safe, as the folder is whole at every moment.

    Python drops an exception that is raised inside a finalizer, so the callback raises it again after the step.
    """
    received: list[int] = []

    def stop(number: int, frame: Any) -> NoReturn:
        received.append(number)
        sys.unraisablehook = lambda _: None  # an object that is left half built complains as it is freed
        raise _Stopped(number)

    def stop_if_missed(_: object) -> None:
        if received:
            raise _Stopped(received[0])

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop_if_missed
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _show_kernels(kernels: str) -> None:
    print(f"Kernels: {kernels}", flush=True)


def _run(arguments: argparse.Namespace) -> None:
    job = Job.read(arguments.job, exact=arguments.exact)
    _use_cores(arguments.cores)
    _join_processes(arguments)
    check_fits_devices(job)
    with _stopping_on_signals() as callback:
        run = run_checked(job, RunFolder(arguments.out), callback, not arguments.quiet, _show_kernels)
    if jax.process_index() == 0:
        print(f"{run}\nThe results are in {arguments.out}")


def _check(arguments: argparse.Namespace) -> None:
    print(f"{arguments.job} is valid: {check_job(arguments.job)}")


def _measure(arguments: argparse.Namespace) -> None:
    _use_cores(arguments.cores)
    run = measure(
        arguments.folder, arguments.observables, samples=arguments.samples, import_module=arguments.import_module
    )
    rows: list[Sequence[Any]] = [observable_columns(run.expect)]
    for k, t in enumerate(run.times.tolist()):
        values = {name: Estimate(float(s.mean[k]), float(s.error[k])) for name, s in run.expect.items()}
        rows.append(observable_row(Measurement(t, values, Estimate(0, 0), float(run.infidelity_estimate[k]))))
    sys.stdout.write(csv_bytes(rows).decode())


def _plot(arguments: argparse.Namespace) -> None:
    out = Path(arguments.out)
    if out.suffix.lower() not in (".png", ".pdf", ".svg") or out.exists() or not out.parent.is_dir():
        raise JobError(f"--out must be a new .png, .pdf or .svg file in a folder that exists, got {out}")
    plot({folder: load(folder) for folder in arguments.folders}, out)


def _say(message: str) -> None:
    tqdm.write(f"ptvmc: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    kept = "All finished steps are saved"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            arguments = _parser().parse_args(argv)
            arguments.action(arguments)
    except JobError as error:
        _say(f"error: {error}")
        return 2
    except AccuracyError as error:
        _say(f"accuracy lost: {error}. {kept}")
        return 3
    except OSError as error:
        _say(f"cannot write the results: {error}. {kept}: make room, and run the same command again")
        return 1
    except KeyboardInterrupt as stop:
        _say(f"stopped. {kept}, and the same command goes on from there")
        return 128 + (stop.number if isinstance(stop, _Stopped) else signal.SIGINT)
    return 0


def command() -> NoReturn:
    """`main`, as a process of its own."""
    gc.freeze()  # or every full collection, and the exit, would walk all that JAX's import made
    use_compile_cache()
    raise SystemExit(main())
