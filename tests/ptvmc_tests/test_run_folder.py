import csv
import errno
import json
import os
import shutil
import signal
import sys
import time
import tomllib
from pathlib import Path

import dense
import filelock
import jobs
import numpy as np
import pytest
from matplotlib.image import imread

import ptvmc
from ptvmc import JobError
from ptvmc._jobs.cli import main

H = dense.matrix(ptvmc.Lattice(6).operator(jobs.SMALL["hamiltonian"]).terms, 6)
KEEP = {"output__keep_states": True}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    ptvmc.run_job(jobs.job(**KEEP), folder)
    return folder


@pytest.fixture(scope="module")
def first_half(tmp_path_factory):
    folder = tmp_path_factory.mktemp("half")
    ptvmc.run_job(jobs.job(evolution__t_end=0.12, **KEEP), folder)
    return folder


@pytest.fixture
def half(first_half, tmp_path):
    return shutil.copytree(first_half, tmp_path / "half")


def assert_same_run(folder, unbroken):
    for name in ("observables.csv", "energy.csv", "job.toml"):
        assert (folder / name).read_bytes() == (unbroken / name).read_bytes()
    runs = ptvmc.load(folder), ptvmc.load(unbroken)
    np.testing.assert_array_equal(*(run.state.to_vector() for run in runs))
    np.testing.assert_array_equal(*([c.infidelity_after for c in run.compressions] for run in runs))


def test_the_files_of_a_run(unbroken):
    with (unbroken / "observables.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["t", "X", "X_err", "ZZ", "ZZ_err", "Y0 Z1", "Y0 Z1_err", "infidelity_estimate"]
    assert [row["t"] for row in rows] == ["0.0", "0.04", "0.08", "0.12", "0.16", "0.2"]
    exact = dense.evolved(H, np.ones(64), 0.2)
    expected = dense.mean(dense.matrix({"Y0 Z1": 1}, 6), exact)
    assert float(rows[-1]["Y0 Z1"]) == pytest.approx(expected, abs=4 * float(rows[-1]["Y0 Z1_err"]))

    run = ptvmc.load(unbroken)
    assert run.expect["ZZ"].error.tolist() == [float(row["ZZ_err"]) for row in rows]
    assert dense.infidelity(run.state.to_vector(), exact) < 1e-6
    assert [c.substep for c in run.compressions] == [0, 1] * 10
    assert all(c.infidelity_after < c.infidelity_before / 100 for c in run.compressions)
    assert tomllib.loads((unbroken / "job.toml").read_text())["evolution"]["scheme"] == "S-PPE-3"
    assert "jax" in json.loads((unbroken / "run.json").read_text())["versions"]
    assert imread(unbroken / "run.png").std() > 0.05


def test_a_run_on_native_chains_goes_on_bit_for_bit(tmp_path):
    changes = {"lattice__shape": [5, 5], "sampling__samples": 1000}  # too large for a list of all amplitudes
    for name, ends in (("unbroken", [0.08]), ("resumed", [0.04, 0.08])):
        for t_end in ends:
            ptvmc.run_job(jobs.job(evolution__t_end=t_end, **changes), tmp_path / name)
    unbroken, resumed = (jobs.contents(tmp_path / name) for name in ("unbroken", "resumed"))
    assert b"native" in resumed["run.json"]
    assert resumed["observables.csv"].count(b"\n") == 4
    assert resumed["observables.csv"] == unbroken["observables.csv"]


def test_a_longer_t_end_extends_the_run_bit_for_bit(half, unbroken):
    ptvmc.run_job(jobs.job(**KEEP), half)
    assert_same_run(half, unbroken)
    ptvmc.run_job(jobs.job(**KEEP), half)
    assert_same_run(half, unbroken)


@pytest.mark.parametrize(
    ("changes", "shown"),
    [({"hamiltonian__X": -2}, "hamiltonian.X was -1.5, is now -2.0"), ({"evolution__t_end": 0.1}, "t_end was 0.2")],
)
def test_another_job_is_refused_with_the_difference(unbroken, changes, shown):
    before = jobs.contents(unbroken)
    with pytest.raises(JobError, match=shown):
        ptvmc.run_job(jobs.job(**changes, **KEEP), unbroken)
    assert jobs.contents(unbroken) == before


def test_two_runs_cannot_share_a_folder(unbroken):
    with filelock.FileLock(unbroken / ".lock"), pytest.raises(JobError, match="another run is using"):
        ptvmc.run_job(jobs.job(**KEEP), unbroken)


def test_a_truncated_checkpoint_falls_back_to_the_one_before(half, unbroken):
    os.truncate(half / "checkpoint.npz", 2000)
    with pytest.warns(UserWarning, match="using the checkpoint before it"):
        assert ptvmc.load(half).state_time == pytest.approx(0.1)
    with pytest.warns(UserWarning, match="using the checkpoint before it"):
        ptvmc.run_job(jobs.job(**KEEP), half)
    assert_same_run(half, unbroken)


def test_with_no_whole_checkpoint_nothing_is_overwritten(half):
    for name in ("checkpoint.npz", "checkpoint.previous.npz"):
        os.truncate(half / name, 2000)
    before = jobs.contents(half)
    with pytest.raises(JobError, match="no whole checkpoint"):
        ptvmc.run_job(jobs.job(**KEEP), half)
    assert jobs.contents(half) == before


@pytest.mark.parametrize("writes", [3, 4, 7])
def test_a_full_disk(half, unbroken, tmp_path, writes, monkeypatch, capsys):
    left, command = iter(range(writes)), ["run", str(jobs.write(tmp_path / "job.toml", **KEEP)), "--out", str(half)]

    def fsync(descriptor):
        if next(left, None) is None:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 5)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main(command) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert ptvmc.load(half).state_time == pytest.approx(0.14)
    assert main(command) == 0
    assert_same_run(half, unbroken)


def test_a_failed_compression_gives_status_3_and_keeps_the_results(tmp_path, capsys):
    changes = {"ansatz": {"channels": [1], "kernel": 1}, "sampling": {"method": "full"}}
    path = jobs.write(tmp_path / "job.toml", evolution__max_step_infidelity=1e-5, **changes)
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 3
    error = capsys.readouterr().err
    assert "accuracy lost" in error
    assert "too small" in error
    assert "step infidelity" in error  # the progress bar
    assert 1 < len(ptvmc.load(tmp_path / "out").times) < 6
    assert (tmp_path / "out/run.png").exists()


def test_kept_states_are_measured_again(unbroken, capsys):
    assert main(["measure", str(unbroken), "yy", "--samples", "4096"]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    operator = dense.matrix(ptvmc.Lattice(6).average("YY").terms, 6)
    assert len(rows) == len(ptvmc.load(unbroken).states) == 6
    for row in rows:
        exact = dense.mean(operator, dense.evolved(H, np.ones(64), float(row["t"])))
        assert float(row["YY"]) == pytest.approx(exact, abs=4 * float(row["YY_err"]))


def test_several_runs_in_one_plot(unbroken, half, tmp_path):
    assert main(["plot", str(unbroken), str(half), "--out", str(tmp_path / "both.png")]) == 0
    assert imread(tmp_path / "both.png").std() > 0.05
    figure = ptvmc.plot({"long": ptvmc.load(unbroken), "short": ptvmc.load(half)})
    assert figure.axes[0].get_legend_handles_labels()[1] == ["long", "short"]


def test_a_pickle_in_a_checkpoint_is_not_run(half):
    class Marker:
        def __reduce__(self):
            return Path.touch, (half / "ran",)

    (half / "checkpoint.previous.npz").unlink()
    np.savez(half / "checkpoint.npz", t=np.array([Marker()]))
    with pytest.raises(JobError, match="no whole checkpoint"):
        ptvmc.load(half)
    assert not (half / "ran").exists()


def test_a_folder_from_the_future_is_refused(half):
    (half / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(JobError, match="format version 99"):
        ptvmc.load(half)


def test_format_1_opens_and_goes_on(tmp_path):
    """Never write this folder again: it stands for those that users have."""
    folder = shutil.copytree(Path(__file__).parents[1] / "data/run_format_1", tmp_path / "old")
    job = tomllib.loads((folder / "job.toml").read_text())
    hamiltonian = dense.matrix(ptvmc.Lattice(4).operator(job["hamiltonian"]).terms, 4)
    start = dense.product_vector(job["initial"]["state"])
    run = ptvmc.load(folder)
    assert (run.times.tolist(), len(run.compressions), list(run.expect)) == ([0, 0.04, 0.08], 8, ["Z", "X0 Y1"])
    for t, state in zip(run.times, run.states, strict=True):
        assert dense.infidelity(state.to_vector(), dense.evolved(hamiltonian, start, t)) < 1e-6
    job["evolution"]["t_end"] = 0.12
    run = ptvmc.run_job(job, folder)  # now with states of both formats
    for t, state in zip([0, 0.04, 0.08, 0.12], run.states, strict=True):
        assert dense.infidelity(state.to_vector(), dense.evolved(hamiltonian, start, t)) < 1e-6
    assert json.loads((folder / "run.json").read_text())["format_version"] == 2


def test_format_2_opens_and_goes_on(tmp_path):
    """Never write this folder again either."""
    folder = shutil.copytree(Path(__file__).parents[1] / "data/run_format_2", tmp_path / "old")

    def hamiltonian(t):
        field = dict.fromkeys(["X0", "X1", "X2"], 5 * t - 0.7)
        return dense.matrix({"Z0 Z1": -1, "Z1 Z2": 0.5, "X0 Y1": 0.3, "X1 Y2": 0.3} | field, 3)

    tilted = np.linalg.eigh(dense.matrix({"X0": 1, "Y0": 1, "Z0": 1}, 1))[1][:, 1]
    start = np.kron(np.kron([1, 0], tilted), [1, -1j])
    gates = dense.matrix({"I": 1, "Z0": 1, "Z2": 1, "Z0 Z2": -1}, 3) @ dense.matrix({"X0": 1, "Z0": 1}, 3)
    turned = gates @ dense.integrated(hamiltonian, start, [0, 0.04])[-1]
    *exact, later = start, *dense.integrated(hamiltonian, turned, [0.04, 0.08, 0.12])
    run = ptvmc.load(folder)
    assert (run.times.tolist(), list(run.expect)) == ([0, 0.04, 0.08], ["Z", "connected ZZ 2", "energy"])
    errors = [dense.infidelity(state.to_vector(), vector) for state, vector in zip(run.states, exact, strict=True)]
    assert errors == pytest.approx(run.exact.total, rel=1e-2, abs=1e-14)
    job = tomllib.loads((folder / "job.toml").read_text())
    job["evolution"]["t_end"] = 0.12
    assert dense.infidelity(ptvmc.run_job(job, folder).state.to_vector(), later) < 1e-6


def wait_for_steps(process, folder, count):
    """Until the process has written this many more compressions."""
    table = folder / "compressions.csv"

    def lines():
        return table.read_bytes().count(b"\n") if table.exists() else 1

    goal, deadline = lines() + count, time.monotonic() + 200
    while lines() < goal and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)


@pytest.mark.slow
def test_signals_stop_a_run_that_then_goes_on(unbroken, tmp_path):
    folder = tmp_path / "out"
    command = "run", jobs.write(tmp_path / "job.toml", **KEEP), "--out", folder
    for number, status in ((signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)):
        process = jobs.start(*command)
        wait_for_steps(process, folder, 4)
        process.send_signal(number)
        found, _, error = jobs.finish(process)
        assert found == status
        assert "Traceback" not in error
        assert 0 < ptvmc.load(folder).state_time < 0.2
    assert jobs.finish(jobs.start(*command))[0] == 0
    assert_same_run(folder, unbroken)


def test_a_signal_inside_a_finalizer_still_stops_the_run(half, tmp_path, monkeypatch):
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    complaints, save = [], np.savez
    monkeypatch.setattr(sys, "unraisablehook", complaints.append)
    monkeypatch.setattr(np, "savez", lambda *a, **k: Garbage() and save(*a, **k))
    assert main(["run", str(jobs.write(tmp_path / "job.toml", **KEEP)), "--out", str(half)]) == 143
    assert ptvmc.load(half).state_time == pytest.approx(0.14)
    assert complaints == []


@pytest.mark.slow
def test_twenty_kills_at_random_moments(tmp_path):
    path, rng = jobs.write(tmp_path / "job.toml", evolution__t_end=1.2, **KEEP), np.random.default_rng(0)
    assert jobs.finish(jobs.start("run", path, "--out", tmp_path / "unbroken"))[0] == 0
    for kill in range(20):
        process = jobs.start("run", path, "--out", tmp_path / "killed")
        if kill % 4:
            wait_for_steps(process, tmp_path / "killed", 2)
        # Otherwise during the start, or with no delay, between the tables and the checkpoint.
        time.sleep([rng.uniform(1, 4), 0, rng.uniform(0, 0.005), rng.uniform(0, 0.2)][kill % 4])
        process.kill()
        assert jobs.finish(process)[0] == -signal.SIGKILL
    assert jobs.finish(jobs.start("run", path, "--out", tmp_path / "killed"))[0] == 0
    assert_same_run(tmp_path / "killed", tmp_path / "unbroken")
