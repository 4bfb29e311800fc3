"""productexp beside SciPy and QuTiP on 4×5 Ising quenches, each to an error of 1e-8."""

import tracemalloc
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import expm_multiply

import productexp

from .harness import CORES, isolated, seconds_of

TARGET = 1e-8


def quench(field: float, t_end: float, with_qutip: bool) -> list[str]:
    """All get the same complex CSR matrix, and the loosest setting that reaches the target."""
    import qutip

    import ptvmc

    H = ptvmc.Lattice((4, 5)).operator({"ZZ": -1, "X": -field}).to_sparse()
    psi, results = np.full(2**20, 2.0**-10, complex), []
    scipy_seconds = seconds_of(lambda: results.append(expm_multiply(-1j * t_end * H, psi)))
    exact = results.pop()

    def first_to_reach(candidates: dict[str, Callable[[], np.ndarray]]) -> tuple[str, float, float]:
        for label, run in candidates.items():
            try:
                seconds = seconds_of(lambda run=run: results.append(run()))
            except productexp.StabilityError:
                continue
            if (error := float(np.linalg.norm(results.pop() - exact))) <= TARGET:
                return label, seconds, error
        raise ArithmeticError(f"none of {list(candidates)} reached {TARGET}")

    operator, ket = qutip.Qobj(H), qutip.Qobj(psi)

    def sesolve(method: str, tolerance: float) -> np.ndarray:
        options = {"method": method, "atol": tolerance, "rtol": tolerance, "nsteps": 10**6}
        return qutip.sesolve(operator, ket, [0, t_end], options=options).states[-1].full()[:, 0]

    def evolve(steps: int) -> np.ndarray:
        return productexp.evolve(H, psi, [0, t_end], scheme="LPE-40", dt=t_end / steps, keep_states=False).final_state

    rows = [("expm_multiply", scipy_seconds, 0.0)]
    for method, tolerances in (("adams", (1e-12, 1e-13, 1e-14)), ("vern9", (1e-10, 1e-11, 1e-12))):
        if with_qutip:
            rows.append(first_to_reach({f"sesolve, {method}, {t:g}": partial(sesolve, method, t) for t in tolerances}))
    rows.append(first_to_reach({f"productexp, LPE-40, {n} steps": partial(evolve, n) for n in range(4, 9)}))
    tracemalloc.start()
    evolve(8)
    vectors = tracemalloc.get_traced_memory()[1] / psi.nbytes
    lines = [f"  {label}: {seconds:.1f} s, {error:.1e} from expm_multiply" for label, seconds, error in rows]
    ratio = min(seconds for _, seconds, _ in rows[:-1]) / rows[-1][1]
    return [*lines, f"  {ratio:.2f} times as fast as the fastest peer, with {vectors:.1f} vectors beyond H"]


def report(arguments: Namespace) -> None:
    for field, t_end in ((6.088, 0.25), (0.3044, 1.0)):
        for cores in (len(CORES), 1):  # the peers use one either way
            with_qutip = cores == 1 and not arguments.no_qutip
            lines = isolated(quench, field, t_end, with_qutip, cores=cores, devices=False).value
            print(f"h = {field}, to t = {t_end}, on {cores} of the cores", *lines, sep="\n", flush=True)
