"""The README's job and the eight small examples, on a first start, beside the release before the native kernels."""

from argparse import Namespace

from .harness import RELEASE, ROOT, isolated, run_command


def report(arguments: Namespace) -> None:
    small = sorted(path for path in (ROOT / "examples").glob("*.toml") if not path.stem.startswith("quench"))
    for jobs in ([ROOT / "examples/quench_4x4.toml"], small):
        totals = [0.0, 0.0]
        for job in jobs:
            runs = [isolated(run_command, job, release=release) for release in (None, RELEASE)]
            totals = [total + run.seconds for total, run in zip(totals, runs, strict=True)]
            shown = (f"{run.seconds:.1f} s (estimate {float(run.value.rpartition(',')[2]):.1e})" for run in runs)
            print(f"{job.stem}:", " against ".join(shown), flush=True)
        print(f"{totals[0]:.0f} s against {totals[1]:.0f} s: {totals[1] / totals[0]:.1f} times as fast\n", flush=True)
