"""The weak quench on 10×10 and on 20×20, beside the 10×10 run of the release before the native kernels."""

from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure

from . import stages
from .harness import RELEASE, ROOT, isolated, run_command

_IPEPS_ENDS = 1.57


def distances(curve: np.ndarray, arguments: Namespace) -> tuple[np.ndarray, np.ndarray] | None:
    """Prints the largest from each curve that was given. Returns the rows within iPEPS, and their distances."""
    print(f"  largest error bar of X: {curve['X_err'].max():.4f}")
    early, found = curve["t"] <= _IPEPS_ENDS, None
    for name, path, rows in (("iPEPS", arguments.ipeps, curve[early][1:]), ("the ViT", arguments.vit, curve[~early])):
        if path is not None and len(rows):
            other = np.genfromtxt(path, delimiter=",", names=True)
            distance = rows["X"] - np.interp(rows["t"], other["t"], other["X"])
            print(f"  largest distance from {name}, t = {rows['t'][0]} to {rows['t'][-1]}: {abs(distance).max():.4f}")
            found = found or (rows, distance) if name == "iPEPS" else found
    return found


def _curve(table: str) -> np.ndarray:
    return np.genfromtxt(table.splitlines(), delimiter=",", names=True)


def report(arguments: Namespace) -> None:
    figure, seconds = Figure(figsize=(6.4, 4.6), layout="constrained"), {}
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for size, style in (("20x20", "s"), ("10x10", "o-")):
        run = isolated(stages.run_job_file, ROOT / f"examples/quench_{size}.toml")
        seconds[size], curve = run.seconds, _curve(run.value["observables.csv"])
        print(f"{size}: {run.seconds / 60:.1f} minutes, {run.gigabytes:.2f} GB")
        stages.print_profile(run.value, run.seconds)
        (arguments.out / f"quench_{size}.csv").write_text(run.value["observables.csv"])
        upper.errorbar(curve["t"], curve["X"], curve["X_err"], fmt=style, ms=4, lw=1, label=size.replace("x", "×"))
        if found := distances(curve, arguments):
            lower.errorbar(found[0]["t"], found[1], found[0]["X_err"], fmt=style[0], ms=4, capsize=2)
    upper.set(ylabel="⟨X⟩", title="Ising quench to h = 0.3044")
    upper.legend(frameon=False)
    lower.set(xlabel="t", ylabel="ours − iPEPS", ylim=(-0.006, 0.006))
    lower.axhline(0, color="grey", lw=0.5)
    figure.savefig(arguments.out / "quench_large.png", dpi=120)

    before = isolated(run_command, ROOT / "examples/quench_10x10.toml", release=RELEASE)
    print(f"10x10 at {RELEASE}: {before.seconds / 60:.1f} minutes, {before.gigabytes:.2f} GB")
    distances(_curve(before.value), arguments)
    print(f"10x10 is {before.seconds / seconds['10x10']:.1f} times as fast")
    print(f"20x20 takes {seconds['20x20'] / before.seconds:.2f} of the time that 10x10 took")
