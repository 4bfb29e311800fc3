"""Checks of the project. `nox` runs lint, types and tests; `nox --list` shows the others."""

import csv
import json
import shutil
import tempfile
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.error_on_missing_interpreters = True  # a skipped session would look like a pass
ROOT = Path(__file__).parent.resolve()


def _pytest(session: nox.Session, *arguments: str) -> None:
    session.install("-e", ".[test]")
    session.run("pytest", "-n", "2", "--dist", "worksteal" if arguments else "loadfile", *arguments, *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    """ruff, on all code, and the compiler's warnings."""
    session.install("ruff~=0.17.8")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("python", "vmcfid/_native/build.py", session.create_tmp(), "-Werror")


@nox.session
def types(session: nox.Session) -> None:
    """mypy, on the three packages."""
    session.install("-e", ".", "mypy~=2.5.0")
    session.run("mypy")


@nox.session
def tests(session: nox.Session) -> None:
    """The tests, with the examples of the README and the docs."""
    _pytest(session)


@nox.session(python="3.11")
def oldest(session: nox.Session) -> None:
    """The tests on the oldest supported Python, and on two devices."""
    session.env["JAX_NUM_CPU_DEVICES"] = "2"
    _pytest(session)


@nox.session(python="3.13")
def newest(session: nox.Session) -> None:
    """The tests on a new Python with the newest JAX, and on two devices."""
    session.env["JAX_NUM_CPU_DEVICES"] = "2"
    session.install("--upgrade", "jax")
    _pytest(session)


@nox.session
@nox.parametrize("build", ["avx2", "sse2", "sanitized"])
def kernels(session: nox.Session, build: str) -> None:
    """The tests of the native kernels on narrower vectors, and under AddressSanitizer. Needs x86-64 and GCC."""
    session.install("-e", ".[test]")
    environment = {"VMCFID_KERNELS": build}
    if build == "sanitized":
        folder = str(Path(session.create_tmp()).resolve())
        flags = "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-D_GLIBCXX_ASSERTIONS"
        session.run("python", "vmcfid/_native/build.py", folder, *flags)
        # The sanitizer must load first, and then needs the C++ library to pass on XLA's exceptions.
        names = "libasan.so", "libstdc++.so"
        paths = [session.run("c++", f"-print-file-name={name}", external=True, silent=True).strip() for name in names]
        environment = {"VMCFID_KERNELS_FOLDER": folder, "LD_PRELOAD": " ".join(paths), "ASAN_OPTIONS": "detect_leaks=0"}
    session.run("pytest", "-n", "2", "tests/vmcfid_tests/test_native.py", *session.posargs, env=environment)


@nox.session
def slow(session: nox.Session) -> None:
    """The tests that take minutes: 4×4 quenches, every scheme on 3×3, `infidelity_estimate`, signals and kills."""
    _pytest(session, "-m", "slow", "-rP")


@nox.session
def examples(session: nox.Session) -> None:
    """The small examples, against exact dynamics."""
    _pytest(session, "-m", "examples", "-rP")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual as a site, in docs/_build. Any warning fails."""
    session.install("-e", ".[docs]")
    session.run("sphinx-build", "--fail-on-warning", "--fresh-env", "docs", "docs/_build")


@nox.session
def netket(session: nox.Session) -> None:
    """The adapter, against NetKet itself."""
    session.install("-e", ".[test,netket]")
    session.run("pytest", "-m", "netket", *session.posargs)


@nox.session
@nox.parametrize("source", ["wheel", "git"])
def installed(session: nox.Session, source: str) -> None:
    """Install from a built wheel, or from the last commit, and run the example natively outside the checkout."""
    with tempfile.TemporaryDirectory() as folder:
        if source == "wheel":
            session.run("pip", "wheel", "--no-deps", "--wheel-dir", folder, ".", silent=True)
        session.install(str(next(Path(folder).glob("*.whl"))) if source == "wheel" else f"git+{ROOT.as_uri()}")
        shutil.copy(ROOT / "examples/quench_4x4.toml", folder)
        with session.chdir(folder):
            session.run("productexp", "verify", "S-PPE-5")
            session.run("ptvmc", "run", "quench_4x4.toml", "--out", "run", "--quiet")
            last = list(csv.DictReader(Path("run/observables.csv").read_text().splitlines()))[-1]
            kernels = json.loads(Path("run/run.json").read_text())["kernels"]
    if not kernels.startswith("native"):
        session.error(f"the example ran on {kernels}")
    if abs(float(last["X"]) - 0.9779952) > 4 * float(last["X_err"]) + 2e-4:
        session.error(f"the example ended on {last}")


@nox.session
def uncompiled(session: nox.Session) -> None:
    """Install with no compiler, and run a small example in JAX."""
    with tempfile.TemporaryDirectory() as folder:
        session.install(f"git+{ROOT.as_uri()}", env={"CXX": "no-compiler"})
        with session.chdir(folder):
            said = session.run("ptvmc", "run", ROOT / "examples/field_ramp.toml", "--out", "run", silent=True)
    if "Kernels: JAX (the native kernels are not built" not in said:
        session.error(said)


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Our figures beside NetKet's, SciPy's and QuTiP's. Name some after `--`, or wait some hours for all."""
    session.install("-e", ".[netket]", "qutip>=5")
    session.run("python", "-m", "benchmarks", *session.posargs)
