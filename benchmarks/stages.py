"""Run `ptvmc run` with a clock on each compiled kernel."""

import collections
import tempfile
import time
from pathlib import Path
from typing import Any


def run_job_file(job: Path) -> dict[str, Any]:
    """The observables, and for each stage its seconds. The stage of a kernel is the outermost one it runs in."""
    import jax

    from ptvmc import load
    from ptvmc._dynamics import solver as _solver
    from ptvmc._dynamics import stepper as _stepper
    from ptvmc._jobs import cli as _cli
    from vmcfid._fitting import jacobian as _jacobian
    from vmcfid._fitting import problem as _problem
    from vmcfid._fitting import solvers as _solvers
    from vmcfid._sampling import connected as _connected
    from vmcfid._sampling import markov as _markov
    from vmcfid._states import state as _state

    seconds: dict[str, float] = collections.Counter()
    evaluations: list[int] = []
    running: list[str] = []

    def clock(owner: Any, name: str, stage: str) -> None:
        original = getattr(owner, name)

        def timed(*arguments: Any, **options: Any) -> Any:
            if name == "_from_model" and not running:
                _, _, _, table, (chunks, _) = arguments
                evaluations.append((len(table.flips) - 1) * chunks.shape[0] * chunks.shape[1])
            running.append(stage)
            began = time.perf_counter()
            try:
                return jax.block_until_ready(original(*arguments, **options))
            finally:
                running.pop()
                seconds[stage] += 0 if running else time.perf_counter() - began

        setattr(owner, name, timed)

    def on_compile(event: str, duration: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            seconds["compilation"] += duration
            if running:
                seconds[running[0]] -= duration

    clock(_markov, "_walk", "sampling")
    clock(_connected, "_from_model", "connected amplitudes")
    clock(_jacobian, "gram_matrix", "Jacobians and Gram matrices")
    for owner, name in ((_state, "_log_amplitudes"), (_jacobian, "adjoint_product")):
        clock(owner, name, "trial steps and corrections")
    for name in ("_cholesky", "_solve"):
        clock(_solvers, name, "solves")
    clock(_problem.Problem, "_check", "checks on other samples")
    clock(_solver.Solver, "measure", "observables")
    clock(_stepper.Stepper, "_centre", "centring")
    jax.monitoring.register_event_duration_secs_listener(on_compile)

    with tempfile.TemporaryDirectory() as folder:
        if status := _cli.main(["run", str(job), "--out", folder, "--quiet"]):
            raise SystemExit(status)
        run, table = load(folder), Path(folder, "observables.csv").read_text()
    return {
        "seconds": dict(seconds),
        "observables.csv": table,
        "jacobians": sum(c.iterations for c in run.compressions) / len(run.compressions),
        "worst": max(c.infidelity_after for c in run.compressions),
        "products": sum(evaluations) * run.state.model.products,
    }


def print_profile(result: dict[str, Any], total: float) -> None:
    rest = {"imports, tracing, files and the rest": total - sum(result["seconds"].values())}
    for stage, seconds in sorted((result["seconds"] | rest).items(), key=lambda item: -item[1]):
        print(f"  {stage:38} {seconds:7.1f} s {seconds / total:5.0%}")
    print(f"  {result['jacobians']:.1f} Jacobians a compression; worst step infidelity {result['worst']:.1e}")
