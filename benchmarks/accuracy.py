"""The total, integration and optimization infidelity of the 4×4 example, for four schemes, centred or not."""

import itertools
import tempfile
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import expm_multiply

from .harness import ROOT, isolated

SCHEMES = ("S-LPE-2", "S-LPE-3", "S-PPE-2", "S-PPE-3")


def _infidelities(left: Any, right: Any) -> np.ndarray:
    left, right = (np.array(v) / np.linalg.norm(v, axis=1, keepdims=True) for v in (left, right))
    return np.linalg.norm(left - right * np.sum(right.conj() * left, axis=1, keepdims=True), axis=1) ** 2


def example(scheme: str = "S-PPE-3", centred: bool = True, seed: int = 0) -> tuple[Any, dict[str, np.ndarray]]:
    """The run, and its three infidelities at the output times."""
    import productexp
    import ptvmc

    job = tomllib.loads(Path(ROOT, "examples/quench_4x4.toml").read_text(encoding="utf-8"))
    job["evolution"] |= {"scheme": scheme, "centred": centred}
    job["sampling"]["seed"] = seed
    with tempfile.TemporaryDirectory() as folder:
        run = ptvmc.run_job(job | {"output": {"keep_states": True}}, folder)
    H = ptvmc.Lattice((4, 4)).operator(job["hamiltonian"]).to_sparse()
    exact = [np.ones(2**16)]
    for span in np.diff(run.times):
        exact.append(expm_multiply(-1j * span * H, exact[-1]))
    ideal = productexp.evolve(H, exact[0], run.times, scheme=scheme, dt=job["evolution"]["dt"], centred=centred).states
    found = [state.to_vector() for state in run.states]
    pairs = {"total": (found, exact), "integration": (ideal, exact), "optimization": (found, ideal)}
    return run, {name: _infidelities(*pair) for name, pair in pairs.items()}


def _all_curves() -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    results = (example(scheme, centred) for centred, scheme in itertools.product((True, False), SCHEMES))
    return [(run.times, curves | {"infidelity_estimate": run.infidelity_estimate}) for run, curves in results]


def report(arguments: Namespace) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    panels = figure.subplots(2, len(SCHEMES), sharex=True, sharey=True)
    cases = itertools.product(("centred", "plain"), SCHEMES)
    for axes, (kind, scheme), (times, curves) in zip(panels.flat, cases, isolated(_all_curves).value, strict=True):
        for (name, values), style in zip(curves.items(), ("o", "-", "--", ":"), strict=True):
            axes.semilogy(times[1:], values[1:], style, ms=4, label=name)
        axes.set_title(f"{scheme}, {kind}", fontsize="medium")
        print(f"{scheme}, {kind}:", ", ".join(f"{name} {values.max():.1e}" for name, values in curves.items()))
    figure.supxlabel("t")
    figure.supylabel("infidelity")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(arguments.out / "accuracy_4x4.png", dpi=100)
