import ast
import re
import subprocess
import sys
from pathlib import Path

import jobs
import pytest

ROOT = Path(__file__).parents[2]
FORBIDDEN = {
    "productexp": {"jax", "flax", "vmcfid", "ptvmc", "netket", "qutip"},
    "vmcfid": {"productexp", "ptvmc", "netket"},
    "ptvmc": {"netket"},
}
FOLDERS = {
    "vmcfid": ["_fitting", "_estimators", "_sampling", "_states", "_native"],
    "ptvmc": ["_jobs", "_dynamics", "_networks", "_physics"],
}


def imported(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                yield node.module


def printed(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.parametrize("package", FORBIDDEN)
def test_the_layers(package):
    modules = set(imported(package))
    assert "numpy" in modules
    assert not {name.partition(".")[0] for name in modules} & FORBIDDEN[package]
    assert not [name for name in modules if name.startswith(("productexp.", "vmcfid.", "ptvmc."))]


@pytest.mark.parametrize("package", FOLDERS)
def test_each_folder_imports_only_those_below_it(package):
    order = FOLDERS[package]
    assert {path.parent.name for path in (ROOT / package).glob("*/__init__.py")} == set(order)
    for place, folder in enumerate(order):
        text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / package / folder).glob("*.py"))
        assert not set(re.findall(r"from \.\.(\w+)", text)) & set(order[:place]), folder


def test_productexp_integrates_without_sympy_or_jax():
    run = (
        "[productexp.evolve([[0, 1], [1, 0]], [1, 0], [0, 1], scheme=s, dt=0.1) for s in ('LPE-7', 'PPE-4', 'S-PPE-6')]"
    )
    loaded = set(printed(f"import sys, productexp; {run}; print(*sys.modules)"))
    assert "productexp" in loaded
    assert not loaded & {"sympy", *FORBIDDEN["productexp"]}


def test_a_job_is_refused_without_loading_the_large_parts_of_scipy(tmp_path):
    path = jobs.write(tmp_path / "job.toml", ansatz__channels=[60, 60], sampling__samples=2**14)
    arguments = ["run", str(path), "--out", str(tmp_path / "out")]
    code = "import sys; from ptvmc._jobs import cli; from ptvmc._dynamics import memory; memory._at_hand = lambda: 1e9"
    status, *loaded = printed(f"{code}; print(cli.main({arguments}), *sys.modules)")
    assert status == "2"
    assert {name for name in loaded if name in ("scipy", "scipy.linalg", "scipy.sparse")} == {"scipy"}


def test_the_only_side_effect_is_64_bits():
    code = """
import os, sys, jax, flax.linen, scipy.sparse.linalg
before, environment = dict(jax.config.values), dict(os.environ)
import ptvmc
jax.config.update("jax_num_cpu_devices", 3)  # fails if a back end has started
print(*(name for name, value in before.items() if jax.config.values[name] != value), dict(os.environ) == environment)
print(*{"jaxopt", "sympy", "matplotlib"} & set(sys.modules))
"""
    assert set(printed(code)) == {"jax_enable_x64", "jax_num_cpu_devices", "True"}
