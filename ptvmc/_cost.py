"""Estimate the memory and the time of a job from its shapes, before anything is allocated."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import productexp
import vmcfid

from ._cnn import CNNModel
from ._frame import factors
from ._job import Job, JobSource
from ._job_text import JobError
from ._solver import Sampler

_BASE_BYTES = 0.7e9  # Python, JAX and the compiler
_COMPILE_SECONDS = 12.0
_CALL_SECONDS = 0.2  # of one compression, however small
_JACOBIANS = 4  # in a typical compression
_EFFICIENCY = 0.6  # of the machine's rate in one large matrix product


@dataclass(frozen=True)
class Cost:
    """The size of a job, and rough estimates for running it on this machine's CPU."""

    sites: int
    parameters: int
    steps: int
    compressions: int
    memory_bytes: float
    seconds: float

    def __str__(self) -> str:
        duration = f"{self.seconds / 3600:.1f} hours" if self.seconds > 7200 else f"{self.seconds / 60:.1f} minutes"
        return (
            f"{self.sites} sites, {self.parameters:,} parameters, {self.steps:,} steps, "
            f"{self.compressions:,} compressions\nabout {self.memory_bytes / 1e9:.1f} GB and {duration} on this CPU"
        )


def _count(sampler: Sampler, job: Job) -> int:
    return sampler.n_samples if isinstance(sampler, vmcfid.Metropolis) else 2**job.lattice.n_sites


def memory_bytes(job: Job, devices: int) -> float:
    sites, network = job.lattice.n_sites, job.network
    samples = max(_count(job.sampler, job), _count(job.observable_sampler, job))
    strings = len(job.H.terms) + sum(len(operator.terms) for operator in job.observables.values())
    gram = network.n_parameters**2 * (48 + 28 * devices)
    chunks = devices * 256 * (64 * network.n_parameters + 100 * sites * sum(network.channels) + 32 * strings)
    tables = (
        300 * sites**2 + 40 * devices * CNNModel(network).products + strings * (2 * sites + 32 * len(job.observables))
    )
    return _BASE_BYTES + gram + chunks + tables + samples * (6 * sites + 16 * len(job.observables) + 300)


def _memory_at_hand() -> float:
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's limit
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def check_memory(job: Job, devices: int) -> None:
    needed, at_hand = memory_bytes(job, devices), _memory_at_hand()
    if needed > at_hand:
        raise JobError(
            f"the job needs about {needed / 1e9:.1f} GB, but this machine has {at_hand / 1e9:.1f} GB: "
            "lower ansatz.channels, ansatz.kernel or sampling.samples, or use fewer --cores"
        )


def usable_cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count() or 1


def _product_rate() -> float:
    """Multiplications a second in a 32-bit matrix product."""
    matrix, seconds = np.ones((768, 768), np.float32), []
    for _ in range(4):
        began = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - began)
    return len(matrix) ** 3 / min(seconds)


def check_job(job: JobSource) -> Cost:
    """Check a job file, or a mapping with the same keys, and estimate its cost. Raises `JobError`."""
    checked = Job.read(job)
    check_memory(checked, usable_cores())
    evolution, network = checked.table["evolution"], checked.network
    scheme = productexp.scheme(evolution["scheme"])
    outputs = math.ceil(checked.t_end / evolution["output_every"] * (1 - 1e-9))
    last = checked.t_end - (outputs - 1) * evolution["output_every"]
    whole, rest = (productexp.step_counts([0, span], evolution["dt"])[0] for span in (evolution["output_every"], last))
    steps = (outputs - 1) * whole + rest

    strings = checked.frame.rotate(checked.H).off_diagonal_part().terms
    flips = len({tuple(site for letter, site in factors(string) if letter != "Z") for string in strings})
    if isinstance(checked.sampler, vmcfid.Metropolis):
        sweep = checked.table["sampling"]["sweep_size"]
        passes, measuring = 1.4 * (sweep + flips * (1 if scheme.is_explicit else 2)), sweep + flips
    else:
        passes, measuring = 4, 2
    fitting = (passes + 25 * _JACOBIANS) * CNNModel(network).products + 2 * _JACOBIANS * network.n_parameters**2
    compressions = steps * scheme.substeps if flips or not scheme.is_split else 0
    work = compressions * _count(checked.sampler, checked) * fitting
    work += (outputs + 1) * _count(checked.observable_sampler, checked) * measuring * CNNModel(network).products
    seconds = _COMPILE_SECONDS + _CALL_SECONDS * compressions + work / (_EFFICIENCY * _product_rate())
    memory = memory_bytes(checked, usable_cores())
    return Cost(checked.lattice.n_sites, network.n_parameters, steps, compressions, memory, seconds)
