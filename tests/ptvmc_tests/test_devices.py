import json
import shutil
import socket

import dense
import jax
import jobs
import matplotlib
import numpy as np
import pytest

import ptvmc
import vmcfid
from ptvmc._jobs import cli as _cli
from vmcfid._fitting import jacobian as _jacobian
from vmcfid._fitting import solvers as _solvers
from vmcfid._sampling import connected as _connected
from vmcfid._sampling import markov as _markov
from vmcfid._states import parallel as _parallel
from vmcfid._states import state as _state

# 1000 samples come from 500 chains, which no layout here divides into whole chunks.
CHANGES = {"sampling__samples": 1000, "sampling__mixed_precision": False, "output__keep_states": True}
CHANGES["lattice__shape"] = [21]  # too many for a list of all amplitudes, which would leave little to share


def run_on(layout, path, folder):
    flags = [["--cores", layout]]
    if layout == "two processes":
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        flags = [["--cores", 1, "--coordinator", address, "--processes", 2, "--process-id", k] for k in range(2)]
    processes = [jobs.start("run", path, "--out", folder, *more) for more in flags]
    results = [jobs.finish(process) for process in processes]
    assert [status for status, _, _ in results] == [0] * len(flags), results
    assert ["results are in" in out for _, out, _ in results] == [True, False][: len(flags)]
    return ptvmc.load(folder)


def amplitudes(state):
    logs = np.asarray(state.log_amplitude(np.random.default_rng(0).choice([1, -1], (512, state.n_sites))))
    return dense.unit(np.exp(logs))


@pytest.mark.parametrize("kernels", ["", "jax"], ids=["native", "jax"])
def test_every_layout_goes_on_from_another_with_the_same_step(kernels, tmp_path, monkeypatch):
    monkeypatch.setenv("VMCFID_KERNELS", kernels)
    saved = ptvmc.run_job(jobs.job(evolution__t_end=0.04, evolution__output_every=0.02, **CHANGES), tmp_path / "saved")
    path = jobs.write(tmp_path / "job.toml", evolution__t_end=0.12, evolution__output_every=0.02, **CHANGES)
    first, *others = (
        run_on(layout, path, shutil.copytree(tmp_path / "saved", tmp_path / str(layout)))
        for layout in (1, 4, "two processes")
    )
    step = len(saved.times)
    assert dense.infidelity(amplitudes(first.states[step]), amplitudes(saved.state)) > 1e-4
    for run in others:
        assert np.linalg.norm(amplitudes(run.states[step]) - amplitudes(first.states[step])) < 1e-8
        assert len(run.compressions) == 12
        for name, series in run.expect.items():
            assert np.all(np.abs(series.mean - first.expect[name].mean) <= 4 * series.error)
    chains = np.load(tmp_path / "4/checkpoint.npz")["chains"].reshape(4, -1)
    assert len(np.unique(chains, axis=0)) == 4


def test_slurm_is_found_only_under_srun(monkeypatch):
    calls, arguments = [], _cli._parser().parse_args(["run", "job.toml", "--out", "out"])
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    for tasks in ("1", "8"):
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
        _cli._join_processes(arguments)
    assert calls == [{"cluster_detection_method": "slurm"}]


def test_the_kernels_lower_for_cuda(monkeypatch):
    monkeypatch.setenv("VMCFID_KERNELS", "jax")
    kernels = {
        _markov: ["_sweep"],
        _state: ["_log_amplitudes"],
        _connected: ["_from_model"],
        _jacobian: ["gram_matrix", "adjoint_product"],
    }
    calls = {}
    for module, names in kernels.items():
        for name in names:
            kernel = getattr(module, name)
            monkeypatch.setattr(module, name, lambda *a, k=kernel: calls.__setitem__(k, a) or k(*a))
    lattice, key = ptvmc.Lattice((4, 6)), jax.random.key(0)
    psi = ptvmc.product_state(ptvmc.CNN(lattice, (2, 2)), "+x", key=key).apply_exponential(lattice.average("ZZ"), 1j)
    vmcfid.compress(psi, psi, U=1 + 0.1j * lattice.average("X"), sampler=vmcfid.Metropolis(256), key=key)

    calls |= {_solvers._cholesky: (1j * np.eye(3), 0.1), _solvers._solve: (1j * np.eye(3), 1j * np.ones(3))}
    assert len(calls) == 7
    single_precision_products = 0
    for kernel, arguments in calls.items():
        module = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()
        assert "callback" not in module
        assert "lapack" not in module
        for line in module.splitlines():
            if "dot_general" in line and "stablehlo." in line and "f32" in line:
                single_precision_products += 1
                assert "HIGHEST" in line  # anything else would allow TF32
    assert single_precision_products > 20


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_damped_solve_of_each_back_end(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    rows, right = dense.complex_normal(0, 4, 6), dense.complex_normal(1, 6)
    matrix = rows.conj().T @ rows
    np.testing.assert_allclose(_solvers._inverse(matrix, 0.1)(right), np.linalg.solve(matrix + 0.1 * np.eye(6), right))
    assert np.all(np.isnan(_solvers._inverse(matrix, -0.1)(right)))


def test_the_command_tells_its_kernels_and_keeps_what_it_compiles(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    path, cache = jobs.write(tmp_path / "job.toml", evolution__t_end=0.02), tmp_path / "cache"

    def run(name, cache):
        monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
        status, out, err = jobs.finish(jobs.start("run", path, "--out", tmp_path / name, "--quiet"))
        assert (status, "ptvmc:" in err) == (0, False), err
        told = json.loads((tmp_path / name / "run.json").read_text())["kernels"]
        assert told.startswith("native (")
        assert f"Kernels: {told}" in out
        return {entry.name for entry in cache.glob("ptvmc/*/*-cache")}, (
            tmp_path / name / "observables.csv"
        ).read_bytes()

    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())  # or it would list the fonts again
    entries, table = run("first", cache)
    assert entries
    assert run("second", cache) == (entries, table)
    assert run("no cache", path) == (set(), table)  # a file, in which no folder can be made


@pytest.mark.parametrize(("backend", "size", "in_64_bits"), [("cpu", 128, 32), ("gpu", 4096, 4096)])
def test_the_chunk_size_follows_the_back_end(backend, size, in_64_bits, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert _parallel.to_chunks(np.zeros(2**15), None).shape[1] == size
    assert [_parallel.amplitude_chunk_size(n_sites) for n_sites in (16, 64)] == [size, in_64_bits]
