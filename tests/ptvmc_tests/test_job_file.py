import tracemalloc
from pathlib import Path

import jobs
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import ptvmc
from ptvmc import JobError
from ptvmc._dynamics import memory as _memory
from ptvmc._jobs import job as _job
from ptvmc._jobs import job_operators as _job_operators
from ptvmc._jobs.cli import main
from ptvmc._jobs.job import Job
from ptvmc._physics import plan as _plan

EXAMPLES = Path(__file__).parents[2] / "examples"
TEXT = (EXAMPLES / "quench_4x4.toml").read_text(encoding="utf-8")
VARIANTS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "code page": ("# Müller – 4×4\n" + TEXT.partition("\n")[2]).encode("cp1252"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "upper case": TEXT.upper().replace("TRUE", "true").encode(),
    "lower case": TEXT.lower().encode(),
    "numbers": TEXT.replace("-1.0", "-1").replace("4096", "4096.0").encode(),
}


@pytest.mark.parametrize("data", VARIANTS.values(), ids=VARIANTS)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "job.toml").write_bytes(data)
    assert tomli_w.dumps(Job.read(tmp_path / "job.toml").table) == tomli_w.dumps(
        Job.read(EXAMPLES / "quench_4x4.toml").table
    )


@pytest.mark.parametrize(
    ("changes", "symmetries"),
    [
        ({}, (True, True)),
        ({"hamiltonian__Z": 0.1}, (True, False)),
        ({"hamiltonian__Z0 Z3": 0.1}, (False, True)),
        ({"lattice__periodic": False}, (False, True)),
        ({"initial__state": "+z"}, (True, False)),
        ({"initial__state": [2, 0, 1]}, (True, False)),
        ({"initial__state": ["+x"] * 5 + ["-x"]}, (False, True)),
        ({"hamiltonian__X": [1, 1, 1, 1, 1, 1.001]}, (False, True)),
        ({"initial__state": ["+z", "-z"] * 3, "hamiltonian": {"XX": 1, "YY": 1, "ZZ": 0.5}}, (True, True)),
    ],
)
def test_the_default_network_has_the_symmetries_of_the_job(changes, symmetries):
    job = Job.read(jobs.job(ansatz=None, sampling=None, **changes))
    network = job.ansatz.network
    assert (network.translation_invariant, network.flip_symmetric) == symmetries
    assert network == ptvmc.default_network(job.lattice, job.H.at(0), job.table["initial"]["state"])
    assert Job.read(job.table).table == job.table


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"lattice": {"bonds": [[0, 1], [0, 5]]}}, "rbm"),
        ({"gates": [{"t": 0.1, "gate": "RX", "angle": 0.1}]}, "rbm"),
        ({"gates": [{"t": 0.1, "gate": "CZ"}]}, "cnn"),
        ({"evolution__scheme": "Trotter-2"}, "rbm"),
    ],
)
def test_the_default_kind_of_network(changes, kind):
    assert Job.read(jobs.job(ansatz=None, **changes)).table["ansatz"]["kind"] == kind


def test_the_default_samples_follow_the_size_of_the_network():
    for ansatz, samples in (({}, 4096), ({"density": 4}, 16384), ({"density": 40}, 4096)):
        job = Job.read(jobs.job(lattice__shape=31, ansatz=ansatz, sampling=None))
        assert job.sampler.n_samples == samples


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_valid_and_is_saved_as_it_was_read(path):
    table = Job.read(path).table
    assert Job.read(table).table == Job.read(table, is_saved=True).table == table
    assert ptvmc.check_job(path).compressions > 0


def test_output_times():
    job = Job.read(jobs.job(evolution={"t_end": 0.35, "dt": 0.03, "output_every": 0.1}))
    assert list(job.outputs(0.0)) == [0.1, 0.2, 0.3, 0.35]
    assert list(job.outputs(0.2)) == list(job.outputs(0.225)) == [0.3, 0.35]
    assert list(job.outputs(0.35)) == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"evolution__t_ned": 1}, "unknown key evolution.t_ned: did you mean t_end?"),
        ({"sampeling": {}}, "did you mean sampling?"),
        ({"sampling__observables": ["X"]}, "observables must stand at the top"),
        ({"evolution__dt": None}, "evolution.dt is missing"),
        ({"evolution__DT": 0.1}, "evolution.dt is given twice"),
        ({"evolution__dt": -0.1}, "evolution.dt must be a positive number, got -0.1"),
        ({"evolution__t_end": float("nan")}, "evolution.t_end must be a positive number"),
        ({"evolution__scheme": "RK4"}, "evolution.scheme: unknown scheme 'RK4'"),
        ({"lattice": 4}, "lattice must be a table"),
        ({"lattice__periodic": "yes"}, "lattice.periodic must be true or false"),
        ({"lattice__shape": [4, 0]}, "lattice.shape must be"),
        ({"hamiltonian__X": "1.5"}, "hamiltonian.X must be a real number"),
        ({"hamiltonian__Z0 Z6": 1}, "hamiltonian: 'Z0 Z6' names site 6"),
        ({"hamiltonian__ZZZ": 1}, "hamiltonian.ZZZ: cannot read"),
        ({"hamiltonian__X": {"times": [1, 0], "values": [0, 1]}}, "hamiltonian.X: times must increase"),
        ({"hamiltonian__X": {"times": [0, 1], "values": [0]}}, "hamiltonian.X: times and values must be equally"),
        ({"hamiltonian__X": {"time": [0], "values": [0]}}, "did you mean times?"),
        ({"hamiltonian__X": [1, 2]}, "hamiltonian: 'X' needs one coefficient, or a list of 6"),
        ({"lattice__bonds": [[0, 1]]}, "either shape and periodic, or bonds"),
        ({"lattice": {"bonds": [[0, 1], [1, 0]]}}, "lattice.bonds: the bond between the sites 1 and 0 is listed twice"),
        ({"lattice": {"bonds": [[0, 5]]}}, "ansatz: a CNN needs a chain or a grid"),
        ({"lattice": {"bonds": [[0, 10**9]]}}, "sites; the limit"),
        ({"gates": [{"t": 0, "gate": "RX"}]}, "gates[0]: the gate RX needs a real angle"),
        ({"gates": [{"t": 0, "gate": "CZ", "sites": [0, 6]}]}, "gates[0]: a gate acts on site 6"),
        ({"gates": [{"t": -1, "gate": "H"}]}, "gates[0].t must be zero or later"),
        ({"gates": [{"t": 9, "gate": "RX", "angle": 1}], "ansatz__translation_invariant": True}, "translations"),
        ({"initial": {"vector": "missing.npy"}}, "initial.vector: cannot read"),
        ({"initial": {"run": "missing"}}, "missing is not a run folder"),
        ({"initial__vector": "psi.npy"}, "initial.vector cannot go together with initial.state"),
        ({"ansatz__kind": "rbm"}, 'ansatz.channels does not apply to kind = "rbm"'),
        ({"ansatz": {"kind": "vit", "patch": 4}}, "ansatz: patch = 4 must divide"),
        ({"ansatz": {"module": "math:nothing"}}, "ansatz.module: cannot make math:nothing"),
        ({"ansatz": {"module": "math.pi; 1"}}, "ansatz.module must be an import path"),
        ({"evolution__scheme": "Taylor-9", "lattice__shape": 40}, "LPE-9 gives the same step"),
        ({"evolution": {"t_end": 1, "tolerance": 1e-3}}, "evolution.output_every is missing"),
        ({"output__exact": True, "lattice__shape": 21}, "20 sites at most, not 21"),
        ({"operators": {"zz": {"Z": 1}}}, "operators: 'zz' cannot be a name"),
        ({"observables": ["connected ZZ 4"]}, "observables: no two sites are 4 bonds apart"),
        ({"observables": ["connected ZZ"], "lattice__shape": 1000}, "name fewer distances"),
        ({"hamiltonian__Z": 1, "ansatz__flip_symmetric": True}, "ansatz: the network is symmetric"),
        ({"initial__state": ["+x"]}, "initial.state: state must have one entry for each of the 6 sites"),
        ({"ansatz__kind": "mps"}, "ansatz.kind must be"),
        ({"observables": ["X", "Q"]}, "observables: cannot read the term 'Q'"),
        ({"sampling__samples": 10.5}, "sampling.samples must be an integer"),
        ({"lattice__shape": [1000, 1000]}, "1,000,000 sites; the limit"),
        ({"sampling__samples": 10**12}, "sampling.samples must be an integer from 16 to"),
        ({"evolution__dt": 1e-12}, "above the limit of 10,000,000 steps"),
        ({"ansatz__channels": [1000, 1000]}, "parameters; the limit"),
        ({"lattice__shape": 40, "sampling__method": "full"}, "24 sites at most"),
        (
            {"lattice__shape": [64, 64], "hamiltonian": {a + b: 1 for a in "XYZ" for b in "XYZ"}},
            "more Pauli strings than the limit",
        ),
    ],
)
def test_a_bad_job_gets_one_message_and_status_2(changes, message, tmp_path, capsys):
    path = jobs.write(tmp_path / "job.toml", **changes)
    tracemalloc.start()
    status = main(["run", str(path), "--out", str(tmp_path / "out")])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    error = capsys.readouterr().err
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
    assert peak < 50e6
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sampling__samples": 2**24 + 1}, "sampling.samples must be"),
        ({"sampling__observable_samples": 2**24 + 1}, "sampling.observable_samples must be"),
        ({"sampling__samples": 2**20}, "sampling.samples alone needs about 26.1 GB, but this machine has 8.0 GB"),
        ({"sampling__observable_samples": 2**20}, "sampling.observable_samples alone needs"),
        ({"evolution__t_end": 1e9}, "10,000,000 steps"),
        ({"output__exact": True}, "20 sites at most"),
        ({"gates": [{"t": t, "gate": "H"} for t in range(25)]}, "gates has more than the limit"),
        ({"hamiltonian": {f"Z{k % 50} X{50 + k // 50}": 1 for k in range(50_001)}}, "hamiltonian has more Pauli"),
        ({"operators": {f"order{k}": {"Z": 1} for k in range(13)}}, "operators has more Pauli strings"),
        ({"observables": ["X"] * 2001}, "1 to 2,000 entries"),
    ],
)
def test_a_job_past_a_limit_is_refused_before_its_parts_are_built(changes, message, monkeypatch):
    monkeypatch.setattr(_memory, "_at_hand", lambda: 8e9)
    for owner, name in ((ptvmc.Lattice, "operator"), (_job_operators, "Gate"), (_job, "read_start")):
        monkeypatch.setattr(owner, name, lambda *_, name=name: pytest.fail(f"{name} was called"))
    with pytest.raises(JobError, match=message):
        Job.read(jobs.job(**{"lattice__shape": [64, 64], "gates": [{"t": 0, "gate": "CZ"}]} | changes))


def test_a_saved_job_opens_on_a_machine_too_small_to_run_it(monkeypatch):
    monkeypatch.setattr(_memory, "_at_hand", lambda: 1e9)
    assert Job.read(jobs.job(sampling__samples=2**24), is_saved=True).sampler.n_samples == 2**24


def test_a_job_at_the_limits_is_accepted(monkeypatch):
    monkeypatch.setattr(_memory, "_at_hand", lambda: 8e9)
    monkeypatch.setattr(_job_operators, "MAX_TERMS", 13)
    monkeypatch.setattr(_job_operators, "MAX_GATES", 12)
    at_limits = {"hamiltonian__Y0": 1, "gates": [{"t": [0, 1], "gate": "H"}], "sampling__samples": 2**24}
    job = Job.read(jobs.job(**at_limits))
    assert (len(job.H.at(0).terms), sum(len(layer.gates) for layer in job.layers)) == (13, 12)
    with pytest.raises(JobError, match="more Pauli strings"):
        Job.read(jobs.job(**at_limits, hamiltonian__Y1=1))


def test_a_repeated_layer_is_planned_once_for_each_frame(monkeypatch):
    calls, gate_factors = [], _plan.gate_factors
    monkeypatch.setattr(_plan, "gate_factors", lambda *given: calls.append(given) or gate_factors(*given))
    layer, times = [{"gate": "RX", "angle": 0.7, "sites": [1]}, {"gate": "H", "sites": [1]}], [0.02, 0.04, 0.06, 0.1]
    repeated = jobs.job(ansatz=None, gates=[{"t": times, **gate} for gate in layer])
    Job.read(repeated)
    assert len(calls) == 2
    written_out = jobs.job(ansatz=None, gates=[{"t": t, **gate} for t in times for gate in layer])
    # Ten steps of two, and two for every other RX: in between, the frame makes it diagonal.
    assert ptvmc.check_job(repeated).compressions == ptvmc.check_job(written_out).compressions == 24


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run job.toml", "--out"),
        ("run missing.toml --out out", "cannot read missing.toml"),
        ("run broken.toml --out out", "line 2, column 7): dt = 0,005"),
        ("run deep.toml --out out", "deep.toml is not valid TOML"),
        ("run huge.toml --out out", "limit of 4,000,000 bytes"),
        ("run job.toml --out job.toml", "is a file"),
        ("run job.toml --out .", "is not empty"),
        ("run job.toml --out out --cores 0", "--cores must be"),
        ("run job.toml --out out --processes 2", "must be given together"),
        ("plot . --out job.toml", "--out must be a new"),
        ("measure . X", "not a run folder"),
        ("walk", "invalid choice"),
    ],
)
def test_bad_arguments_change_nothing(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jobs.write(tmp_path / "job.toml")
    (tmp_path / "broken.toml").write_text("[evolution]\ndt = 0,005\n")
    (tmp_path / "deep.toml").write_text("observables = " + "[{a = " * 100_000)
    (tmp_path / "huge.toml").write_text("#" * 4_000_001)
    before = jobs.contents(tmp_path)
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert jobs.contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == 4


def test_check_counts_the_work_and_minds_the_memory(capsys, monkeypatch, tmp_path):
    assert main(["check", str(EXAMPLES / "quench_4x4.toml")]) == 0
    assert "16 sites, 343 parameters, 50 steps, 100 compressions" in capsys.readouterr().out
    assert ptvmc.check_job(EXAMPLES / "quench_10x10.toml").sites == 100
    monkeypatch.setattr(_memory, "_at_hand", lambda: 4e9)
    with pytest.raises(JobError, match=r"needs about .* but this machine has 4\.0 GB"):
        ptvmc.run_job(jobs.job(ansatz__channels=[60, 60], sampling__samples=10**5), tmp_path / "out")
    assert not (tmp_path / "out").exists()


SCALARS = (
    st.booleans() | st.integers(-2, 9) | st.integers() | st.floats() | st.dates() | st.text("XYZ+xz019 -é", max_size=6)
)
LISTS = st.lists(SCALARS | st.lists(SCALARS, max_size=3), max_size=3)
NAMES = st.sampled_from(["times", "values", "X", "ZZ"]) | st.text(max_size=3)
GATES = st.fixed_dictionaries(
    {"t": st.just(0) | LISTS, "gate": st.sampled_from(["h", "CZ", "RXY"]) | SCALARS},
    optional={"sites": SCALARS | LISTS, "angle": SCALARS},
)
VALUES = SCALARS | LISTS | st.dictionaries(NAMES, SCALARS | LISTS, max_size=2) | st.lists(GATES, max_size=2)
FIELDS = [
    *(
        f"{name}__{key}"
        for name, table in Job.read(jobs.SMALL).table.items()
        if isinstance(table, dict)
        for key in table
    ),
    *jobs.SMALL,
    *("gates", "operators", "operators__order", "lattice__bonds", "evolution__tolerance", "ansatz__density"),
    *("initial__ground_state", "initial__vector", "ansatz__module", "ansatz__patch"),
]


def assert_valid_or_refused(source):
    try:
        table = Job.read(source).table
    except JobError as error:
        table, message = None, str(error)
    if table is None:
        assert any(word in message for word in (*jobs.SMALL, "gates", "operators", "output", "TOML", "unknown key"))
    else:
        assert Job.read(table).table == table
        assert tomli_w.dumps(table)


@settings(max_examples=400)
@given(st.sampled_from(FIELDS), VALUES)
def test_any_value_gives_a_valid_job_or_a_clear_error(field, value):
    assert_valid_or_refused(jobs.job(**{field: value}))


@settings(max_examples=200)
@given(st.integers(0, len(TEXT)), st.integers(0, 8), st.binary(max_size=4))
def test_any_edit_gives_a_valid_job_or_a_clear_error(tmp_path_factory, place, cut, insertion):
    path, data = tmp_path_factory.getbasetemp() / "edited.toml", TEXT.encode()
    path.write_bytes(data[:place] + insertion + data[place + cut :])
    assert_valid_or_refused(path)
