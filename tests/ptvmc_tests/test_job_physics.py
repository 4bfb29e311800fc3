"""Jobs with their own lattices, operators, starts and networks."""

import csv
import sys

import dense
import jobs
import numpy as np
import pytest
import scipy.linalg
from problems import MATRIX, START, TERMS

import ptvmc
from ptvmc import JobError
from ptvmc._jobs.cli import main

THREE = {
    "lattice": {"bonds": [[0, 1], [2, 1]]},
    "hamiltonian": TERMS,
    "ansatz": {"kind": "vector"},
    "sampling": {},
    "observables": ["Y0 Z1"],
    "evolution": {"t_end": 0.1, "dt": 0.02, "output_every": 0.1},
}
MODULE = """
import jax.numpy as jnp
from flax import linen


class Table(linen.Module):
    sizes: tuple

    @linen.compact
    def __call__(self, x):
        table = self.param("table", linen.initializers.zeros, self.sizes, complex)
        return jnp.asarray(table)[tuple((x.T < 0).astype(int))]
"""


def three(**changes):
    return jobs.job(**THREE | changes)


def assert_is(state, vector, tolerance=1e-10):
    assert dense.infidelity(state.to_vector(), vector) < tolerance


def test_a_vector_then_imaginary_time_then_another_run(tmp_path):
    np.save(tmp_path / "psi.npy", START)
    cooling = THREE | {"initial": {"vector": "psi.npy"}, "evolution": THREE["evolution"] | {"mode": "imaginary"}}
    cooled = scipy.linalg.expm(-0.1 * MATRIX) @ START
    assert_is(ptvmc.run_job(jobs.write(tmp_path / "cool.toml", **cooling), tmp_path / "cool").state, cooled)

    np.save(tmp_path / "psi.npy", START.conj())
    with pytest.raises(JobError, match=r"initial\.checksum was"):
        ptvmc.run_job(tmp_path / "cool.toml", tmp_path / "cool")
    (tmp_path / "psi.npy").unlink()

    path = jobs.write(tmp_path / "next.toml", **THREE | {"initial": {"run": "cool"}, "ansatz": {}})
    run = ptvmc.run_job(path, tmp_path / "next")
    assert run.infidelity_estimate[0] == ptvmc.load(tmp_path / "cool").infidelity_estimate[-1]
    (tmp_path / "cool").rename(tmp_path / "moved")
    assert_is(ptvmc.load(tmp_path / "next").state, dense.evolved(MATRIX, cooled, 0.1))


def test_a_run_that_has_not_finished_is_no_start(tmp_path):
    def stop(snapshot):
        if snapshot.t > 0.03:
            raise StopIteration

    assert ptvmc.run_job(three(), tmp_path / "first", callback=stop).state_time == pytest.approx(0.04)
    with pytest.raises(JobError, match=r"only reached t = 0\.04 of 0\.1"):
        ptvmc.run_job(three(initial={"run": tmp_path / "first"}), tmp_path / "second")


def test_the_next_run_drops_the_symmetries_that_it_breaks(tmp_path):
    first = ptvmc.run_job(jobs.job(evolution__t_end=0.02), tmp_path / "first")
    job = jobs.job(initial={"run": tmp_path / "first"}, ansatz=None, hamiltonian__Z3=0.5)
    second = ptvmc.run_job(job, tmp_path / "second", callback=lambda _: next(iter(())))
    assert second.state.n_parameters > first.state.n_parameters
    assert_is(second.state, first.state.to_vector(), 1e-28)


def test_a_ground_state(tmp_path):
    run = ptvmc.run_job(three(initial={"ground_state": TERMS}, observables=["energy"]), tmp_path)
    assert run.expect["energy"].mean == pytest.approx([scipy.linalg.eigvalsh(MATRIX)[0]] * 2, abs=1e-8)


def test_a_ramp_gates_adaptive_steps_and_exact_go_on_bit_for_bit(tmp_path):
    changes = THREE | {
        "hamiltonian": TERMS | {"X0": {"times": [0.05, 0.25], "values": [0, 2]}},
        "gates": [{"t": [0.1, 0.23], "gate": "rx", "angle": 0.4, "sites": 2}, {"t": 0.1, "gate": "Z", "sites": [0]}],
        "observables": ["order", "Connected zy"],
        "operators": {"Order": {"Z": [1, -1, 1], "XX": 0.5}},
    }
    for folder, ends in (("whole", [0.3]), ("halves", [0.2, 0.3])):
        for t_end in ends:
            evolution = {"t_end": t_end, "output_every": 0.1, "tolerance": 1e-6}
            path = jobs.write(tmp_path / "job.toml", **changes | {"evolution": evolution})
            assert main(["run", str(path), "--out", str(tmp_path / folder), "--exact", "--quiet"]) == 0
    assert (tmp_path / "whole/observables.csv").read_bytes() == (tmp_path / "halves/observables.csv").read_bytes()

    def matrix(terms):
        return dense.matrix(terms, 3)

    exact, turn = np.ones(8), scipy.linalg.expm(-0.2j * matrix({"X2": 1}))
    for times, gate in (([0, 0.1], matrix({"Z0": 1}) @ turn), ([0.1, 0.23], turn), ([0.23, 0.3], np.eye(8))):
        legs = dense.integrated(lambda t: matrix(TERMS | {"X0": np.interp(t, [0.05, 0.25], [0, 2])}), exact, times)
        exact = gate @ legs[-1]
    z, y, zy = (dense.mean(matrix({s: 1}), exact) for s in ("Z0", "Y2", "Z0 Y2"))
    z2, y0, yz = (dense.mean(matrix({s: 1}), exact) for s in ("Z2", "Y0", "Y0 Z2"))
    expected = {
        "order": dense.mean(matrix({"Z0": 1, "Z1": -1, "Z2": 1, "X0 X1": 0.5, "X1 X2": 0.5}), exact),
        "connected ZY 2": (zy - z * y + yz - y0 * z2) / 2,
    }
    run = ptvmc.load(tmp_path / "halves")
    last = list(csv.DictReader((tmp_path / "halves/exact.csv").read_text().splitlines()))[-1]
    assert list(last) == ["t", "total", "integration", "optimization", "order", "connected ZY 1", "connected ZY 2"]
    assert float(last["total"]) == run.exact.total[-1] < 1e-10
    for name, value in expected.items():
        assert (run.expect[name].mean[-1], float(last[name])) == pytest.approx((value, value), abs=1e-5)
    assert {"total", "integration", "optimization"} <= set(run.plot().axes[-1].get_legend_handles_labels()[1])


def test_a_circuit_needs_no_hamiltonian(tmp_path):
    job = three(
        initial={"state": "+z"}, gates=[{"t": 0, "gate": "H"}, {"t": 0.1, "gate": "CZ"}], observables=["Z0 X1 Z2"]
    )
    del job["hamiltonian"]
    assert ptvmc.run_job(job, tmp_path).expect["Z0 X1 Z2"].mean == pytest.approx([0, 1])


def test_a_module_is_imported_to_run_but_not_to_open(tmp_path, capsys, monkeypatch):
    (tmp_path / "own_network.py").write_text(MODULE)
    ansatz = {"module": "own_network:Table", "arguments": {"sizes": [2, 2, 2]}}
    changes = {"ansatz": ansatz, "sampling": {"method": "full"}, "output": {"keep_states": True}}
    path, folder = jobs.write(tmp_path / "job.toml", **THREE | changes), str(tmp_path / "out")
    exact = dense.evolved(MATRIX, np.ones(8), 0.1)
    assert_is(ptvmc.run_job(path, folder).state, exact)

    del sys.modules["own_network"]
    monkeypatch.chdir(tmp_path)
    run = ptvmc.load(folder)
    assert run.state.parameters["table"].shape == (2, 2, 2)
    with pytest.raises(ValueError, match="import_module=True"):
        run.state.to_vector()
    with pytest.raises(JobError, match=r"repeat its \[ansatz\]"):
        ptvmc.check_job(three(initial={"run": folder}))
    assert main(["measure", folder, "X"]) == 2
    assert "--import-module" in capsys.readouterr().err
    assert main(["plot", folder, "--out", "run.png"]) == 0
    assert "own_network" not in sys.modules

    assert_is(ptvmc.load(folder, import_module=True).state, exact)
    assert main(["measure", folder, "X0", "--import-module"]) == 0
    measured = list(csv.DictReader(capsys.readouterr().out.splitlines()))[-1]["X0"]
    assert float(measured) == pytest.approx(dense.mean(dense.matrix({"X0": 1}, 3), exact), abs=1e-6)
    del sys.modules["own_network"]
