"""Estimate the memory and the time of a job from its shapes, before anything is allocated."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import psutil

import productexp
import vmcfid

from .._dynamics.memory import check_at_hand, sample_bytes
from .._dynamics.stepper import Sampler
from .._networks.cnn import CNN, CNNModel
from .._networks.network import Network
from .._networks.vit import ViT
from .._physics.factors import compressed_part, single_strings, taylor_strings
from .._physics.frame import factors
from .._physics.plan import Plan
from .job import Job, JobSource

_BASE_BYTES = 0.7e9  # Python, JAX and the compiler
_IMPORT_SECONDS, _COMPILE_SECONDS = 5.0, 12.0
_CALL_SECONDS = 0.1  # of one compression, however small
_JACOBIANS = 4  # in a typical compression
_EFFICIENCY = 0.6  # of the machine's rate in one large matrix product


@dataclass(frozen=True)
class Cost:
    """The size of a job, and rough estimates for running it on this machine's CPU.

    For an adaptive job the counts are those of its longest steps. The search for a start is left out,
    and a `CNN` is taken to run on the native kernels.
    """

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


class Size(NamedTuple):
    parameters: int
    products: int
    activations: int
    is_real: bool  # the fit has two real rows for each sample


def size_of(job: Job) -> Size:
    network = job.ansatz.network
    if isinstance(network, Network):
        model = network._model()
        return Size(network.n_parameters, model.products, model.activations, isinstance(network, ViT))
    count = job.template().state.n_parameters  # all that is known of a user's module
    return Size(count, 4 * count * job.lattice.n_sites, count, True)


def _matrix_order(size: Size, samples: int) -> tuple[int, bool]:
    """That of the matrix which `vmcfid` factorizes, and whether it is in parameter space."""
    rows = samples * (2 if size.is_real else 1)
    if size.parameters <= min(max(2 * rows, 2048), 20_000) or (samples > 8192 and size.parameters <= 20_000):
        return size.parameters, True
    return (rows if samples <= 8192 else 0), False


def _strings(job: Job) -> int:
    own = sum(len(term.terms) for term in job.H.terms)
    scheme = productexp.scheme(job.table["evolution"]["scheme"])
    return taylor_strings(own, scheme.order, job.lattice.n_sites) if scheme.kind == "taylor" else own


def _flips(job: Job) -> int:
    """The configurations that H connects to each."""
    strings = job.start.frame.rotate(job.H.at(0.0)).off_diagonal_part().terms
    return len({tuple(site for letter, site in factors(string) if letter != "Z") for string in strings})


def memory_bytes(job: Job, devices: int) -> float:
    sites, size = job.lattice.n_sites, size_of(job)
    samples = max(_count(job.sampler, job), _count(job.observable_sampler, job))
    measured = [len(o.pairs if isinstance(o, vmcfid.Connected) else o.terms) for o in job.observables.values() if o]
    columns = len(job.observables) + 3 * sites * any(isinstance(o, vmcfid.Connected) for o in job.observables.values())
    strings = _strings(job) + sum(measured)
    order, in_parameters = _matrix_order(size, _count(job.sampler, job))
    matrices = order**2 * (48 + 28 * devices if in_parameters else 100) + 200 * size.parameters
    matrices += min(16 * size.parameters * _count(job.sampler, job), 2**28)  # the rows of a Jacobian
    chunks = devices * (
        64 * min(256 * size.parameters, 2**26 // min(devices, 4)) + 256 * (8 * size.activations + 32 * strings)
    )
    tables = 300 * sites**2 + 40 * devices * size.products + strings * (2 * sites + 32 * columns)
    exact = 2**sites * (300 + 60 * _flips(job)) if job.table["output"]["exact"] else 0
    return _BASE_BYTES + matrices + chunks + tables + exact + sample_bytes(samples, sites, columns)


def check_memory(job: Job, devices: int) -> None:
    check_at_hand(memory_bytes(job, devices), "the job", "a smaller ansatz, fewer sampling.samples or fewer --cores")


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
    evolution = checked.table["evolution"]
    scheme, dt = productexp.scheme(evolution["scheme"]), evolution.get("dt", evolution["output_every"])
    outputs = math.ceil(checked.t_end / evolution["output_every"] * (1 - 1e-9))
    last = checked.t_end - (outputs - 1) * evolution["output_every"]
    whole, rest = (productexp.step_counts([0, span], dt)[0] for span in (evolution["output_every"], last))
    steps = (outputs - 1) * whole + rest
    layers = [layer for layer in checked.layers if layer.t <= checked.t_end]
    compressions = steps * _compressions_a_step(checked, scheme)
    compressions += Plan.of(checked.H, scheme, layers, checked.start.frame).gate_compressions
    seconds = _seconds(checked, scheme, compressions, outputs + 1)
    memory = memory_bytes(checked, usable_cores())
    return Cost(checked.lattice.n_sites, size_of(checked).parameters, steps, compressions, memory, seconds)


def _seconds(job: Job, scheme: productexp.Scheme, compressions: int, measurements: int) -> float:
    size, samples, flips = size_of(job), _count(job.sampler, job), _flips(job)
    whole, flip, start = size.products, size.products, _COMPILE_SECONDS
    if isinstance(network := job.ansatz.network, CNN):
        whole, flip = (CNNModel(network).native_products(of_flip=of_flip) for of_flip in (False, True))
        start = _IMPORT_SECONDS
    fitting, measuring = 4.0, 2  # flips for each sample
    if isinstance(job.sampler, vmcfid.Metropolis):
        sweep = job.table["sampling"]["sweep_size"]
        connected = {"trotter": 1, "taylor": _strings(job)}.get(scheme.kind, flips)
        fitting, measuring = 1.4 * (sweep + connected * (1 if scheme.is_explicit else 2)), sweep + flips
    matrix = size.parameters * (_matrix_order(size, samples)[0] or 1000)
    work = compressions * samples * (fitting * flip + 15 * _JACOBIANS * whole + 2 * _JACOBIANS * matrix)
    work += measurements * _count(job.observable_sampler, job) * measuring * flip
    return start + _CALL_SECONDS * compressions + work / (_EFFICIENCY * _product_rate())


def _compressions_a_step(job: Job, scheme: productexp.Scheme) -> int:
    H = job.H.rotated(job.start.frame)
    if (X := compressed_part(sum(H.terms[1:], H.terms[0]), scheme)) is None:
        return 0
    count = scheme.substeps
    if scheme.kind == "trotter":
        count = sum(index > 0 for index, _ in scheme.trotter_sequence(1 + len(single_strings(X))))
    return count * len(H.parts(0.0, 1.0, scheme)) * (3 if "tolerance" in job.table["evolution"] else 1)
