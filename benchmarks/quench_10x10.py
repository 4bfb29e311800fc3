"""The whole 10×10 example, beside one iteration of NetKet with the paper's network and 8192 samples."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import peer, stages
from .harness import CORES, ROOT, isolated, seconds_of


def product_rate() -> float:
    """Multiplications a second of one core in a large 32-bit matrix product."""
    matrix = np.ones((2048, 2048), np.float32)
    return len(matrix) ** 3 / seconds_of(lambda: matrix @ matrix, 5)


def compare(curve: np.ndarray, arguments: Namespace) -> None:
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    upper.errorbar(curve["t"], curve["X"], curve["X_err"], fmt="o-", ms=4, lw=1)
    upper.set(ylabel="⟨X⟩", title="10×10 Ising quench, h = 0.3044")
    lower.set(xlabel="t", ylabel="ours − iPEPS", ylim=(-0.005, 0.005))
    lower.axhline(0, color="grey", lw=0.5)
    print(f"largest error bar of X: {curve['X_err'].max():.5f}")
    early = curve["t"] <= 1.57
    for name, path, rows in (("iPEPS", arguments.ipeps, curve[early][1:]), ("the ViT", arguments.vit, curve[~early])):
        if path is not None:
            other = np.genfromtxt(path, delimiter=",", names=True)
            distance = rows["X"] - np.interp(rows["t"], other["t"], other["X"])
            print(f"largest distance from {name}, t = {rows['t'][0]} to {rows['t'][-1]}: {np.abs(distance).max():.4f}")
            if name == "iPEPS":
                lower.errorbar(rows["t"], distance, rows["X_err"], fmt="o", ms=4, capsize=2)
    figure.savefig(arguments.out / "quench_10x10.png", dpi=120)


def report(arguments: Namespace) -> None:
    ours = isolated(stages.run_job_file, ROOT / "examples/quench_10x10.toml")
    print(f"ptvmc run: {ours.seconds / 60:.1f} minutes with compilation, {ours.gigabytes:.2f} GB")
    stages.print_profile(ours.value, ours.seconds)
    path = Path(arguments.out, "quench_10x10.csv")
    path.write_text(ours.value["observables.csv"])
    compare(np.genfromtxt(path, delimiter=",", names=True), arguments)
    peak = len(CORES) * isolated(product_rate, cores=1).value
    rate = ours.value["products"] / ours.value["seconds"]["connected amplitudes"]
    print(
        f"connected amplitudes: {2e-9 * rate:.0f} GFLOP/s, {rate / peak:.0%} of one large product's {2e-9 * peak:.0f}",
        flush=True,
    )

    chunk_size = isolated(peer.best_chunk_size, 10, 6, devices=False).value
    small, large = (isolated(peer.iteration_seconds, 10, 6, n, chunk_size, 1).value for n in (64, 128))
    # Whichever way of scaling is kinder to NetKet.
    scaled = min(large * 8192 / 128, large + (large - small) * (8192 - 128) / 64)
    print(f"NetKet, one iteration (chunks of {chunk_size}): {small:.0f} s with 64 samples, {large:.0f} s with 128")
    print(f"scaled to 8192 samples: {scaled / 60:.0f} minutes; our whole run takes {ours.seconds / scaled:.2f} of that")
