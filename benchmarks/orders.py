"""The error of the schemes on the 4×4 quench at h = 0.3044, against dt and against cost."""

from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import expm_multiply

import productexp
import ptvmc

FAMILIES = {"LPE": (2, 4, 8), "PPE": (2, 4, 8), "S-LPE": (2, 3, 4), "S-PPE": (2, 3, 4, 5, 6)}


def report(arguments: Namespace) -> None:
    H = ptvmc.Lattice((4, 4)).operator({"ZZ": -1, "X": -0.3044}).to_sparse().real
    psi, t_end, counts = np.full(2**16, 2.0**-8), 0.5, np.array([4, 8, 16, 32])
    exact = expm_multiply(-1j * t_end * H, psi)
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    panels = figure.subplots(2, len(FAMILIES), sharey=True, sharex="row")
    for (family, orders), (upper, lower) in zip(FAMILIES.items(), panels.T, strict=True):
        for order in orders:
            scheme = productexp.scheme(f"{family}-{order}")
            options = {"scheme": scheme, "check_stability": False}
            finals = [productexp.evolve(H, psi, [0, t_end], dt=t_end / n, **options).final_state for n in counts]
            errors = np.linalg.norm(np.array(finals) - exact, axis=1)
            upper.loglog(t_end / counts, errors, f"C{order}o-", ms=3, label=scheme.name)
            lower.loglog(counts * scheme.substeps, errors, f"C{order}o-", ms=3)
            print(scheme.name, *(f"{error:.1e}" for error in errors), flush=True)
        upper.set(xlabel="dt", ylim=(1e-13, 3))
        upper.set_xticks([0.02, 0.05, 0.1], ["0.02", "0.05", "0.1"])
        upper.set_xticks([], minor=True)
        upper.legend(frameon=False, fontsize="small")
        lower.set(xlabel="substeps in all")
    for axes in panels[:, 0]:
        axes.set_ylabel(f"error at t = {t_end}")
    figure.savefig(arguments.out / "orders.png", dpi=100)
