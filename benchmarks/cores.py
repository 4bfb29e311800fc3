"""All cores against one, on the same 8×8 step. The layouts take turns, as the speed of a shared machine drifts.

The peer is one separate run on each core at once. It shows how much more the machine can do with all its cores.
"""

import multiprocessing
import os
import statistics
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache

from .harness import CORES
from .scaling import second_step

_TURNS = 8


@cache
def _prepared(cores: tuple[int, ...]) -> Callable[[], tuple[float, int]]:
    os.sched_setaffinity(0, cores)
    os.environ.update(JAX_NUM_CPU_DEVICES=str(len(cores)), OPENBLAS_NUM_THREADS="1")
    return second_step(8, 4096)


def _step(cores: tuple[int, ...]) -> tuple[float, int]:
    return _prepared(cores)()


def report(arguments: Namespace) -> None:
    each, whole = [(core,) for core in CORES], tuple(CORES)
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        workers = {cores: stack.enter_context(ProcessPoolExecutor(1, spawn)) for cores in {*each, whole}}

        def at_once(*layouts: tuple[int, ...]) -> list[tuple[float, int]]:
            return [job.result() for job in [workers[cores].submit(_step, cores) for cores in layouts]]

        print(f"Jacobians in each layout: {[count for _, count in at_once(*workers)]}", flush=True)
        turns = []
        for turn in range(_TURNS):
            groups = [each[turn % len(each)]], [whole], each
            turns.append([statistics.harmonic_mean([seconds for seconds, _ in at_once(*group)]) for group in groups])
            print("one core {:.2f} s, all cores {:.2f} s, separate runs {:.2f} s".format(*turns[-1]), flush=True)
    one, shared, apart = map(statistics.mean, zip(*turns, strict=True))
    ratios = [turn[0] / turn[1] for turn in turns]
    error = statistics.stdev(ratios) / len(ratios) ** 0.5
    print(f"{len(CORES)} cores against one: {one / shared:.2f} ± {error:.2f} times as fast")
    print(f"separate runs: {len(CORES) * one / apart:.2f} times as much work")
