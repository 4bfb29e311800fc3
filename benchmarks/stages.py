"""Run `ptvmc run` with a clock on each stage."""

import collections
import csv
import tempfile
import time
from pathlib import Path
from typing import Any

from .harness import run_command


def run_job_file(job: Path) -> dict[str, Any]:
    """The observables, and for each stage its seconds. A stage that runs inside another counts for the outer one."""
    from ptvmc._dynamics import solver, stepper
    from vmcfid._estimators import target
    from vmcfid._fitting import jacobian, least_squares, problem, solvers

    seconds: dict[str, float] = collections.Counter()
    running: list[str] = []

    def clock(owner: Any, name: str, stage: str) -> None:
        original = getattr(owner, name)

        def timed(*arguments: Any, **options: Any) -> Any:
            running.append(stage)
            began = time.perf_counter()
            try:
                return original(*arguments, **options)
            finally:
                running.pop()
                seconds[stage] += 0 if running else time.perf_counter() - began

        setattr(owner, name, timed)

    clock(target.Target, "draw", "sampling")
    clock(target.Target, "side", "connected amplitudes")
    for owner, name in ((least_squares.LeastSquares, "linearise"), (jacobian.Jacobian, "gram")):
        clock(owner, name, "Jacobians and Gram matrices")
    for owner, name in ((least_squares.LeastSquares, "trial"), (jacobian.Jacobian, "adjoint")):
        clock(owner, name, "trial steps and corrections")
    clock(solvers, "_inverse", "factorizations")
    clock(problem.Problem, "_check", "checks on other samples")
    clock(solver.Solver, "measure", "observables")
    clock(stepper.Stepper, "_centre", "centring")

    with tempfile.TemporaryDirectory() as folder:
        table = run_command(job, folder)
        fits = list(csv.DictReader(Path(folder, "compressions.csv").read_text().splitlines()))
    return {
        "seconds": dict(seconds),
        "observables.csv": table,
        "jacobians": sum(int(fit["iterations"]) for fit in fits) / len(fits),
        "worst": max(float(fit["infidelity_after"]) for fit in fits),
    }


def print_profile(result: dict[str, Any], total: float) -> None:
    rest = {"imports, files and the rest": total - sum(result["seconds"].values())}
    for stage, seconds in sorted((result["seconds"] | rest).items(), key=lambda item: -item[1]):
        print(f"  {stage:38} {seconds:7.1f} s {seconds / total:5.0%}")
    print(f"  {result['jacobians']:.1f} Jacobians a compression; worst step infidelity {result['worst']:.1e}")
