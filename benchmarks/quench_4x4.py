"""The whole 4×4 example, beside one iteration of NetKet with the same layers and samples."""

from argparse import Namespace

from . import peer, stages
from .harness import ROOT, isolated


def report(arguments: Namespace) -> None:
    ours = isolated(stages.run_job_file, ROOT / "examples/quench_4x4.toml")
    print(f"ptvmc run: {ours.seconds:.1f} s with compilation, {ours.gigabytes:.2f} GB")
    stages.print_profile(ours.value, ours.seconds)
    chunk_size = isolated(peer.best_chunk_size, 4, 3, devices=False).value
    one, sharded = (isolated(peer.iteration_seconds, 4, 3, 4096, chunk_size, 3, devices=d).value for d in (False, True))
    print(f"NetKet, one iteration (chunks of {chunk_size}): {one:.2f} s, or {sharded:.2f} s with a device a core")
    print(f"our whole run takes as long as {ours.seconds / min(one, sharded):.1f} of its iterations")
