"""Loops on the host, shared among threads and processes: what `parallel` is to compiled code."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from threadpoolctl import ThreadpoolController

_LANES = 16  # of the widest vector
_FEWEST_ROWS = 64  # a shorter task costs more to hand over than to do
_TASKS = 3  # for each thread, so that a slow core does not set the pace
_Item = TypeVar("_Item")


def thread_count() -> int:
    """One for each CPU device if their number was set, as `--cores` does, and otherwise one for each core."""
    if jax.config.jax_num_cpu_devices > 0:  # type: ignore[attr-defined]
        return jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(threads, "vmcfid")


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)

    return ThreadpoolController().select(user_api="blas")


def serial_blas() -> AbstractContextManager[Any]:
    """After a small product, idle BLAS threads would spin on the cores that the next kernel needs."""
    return _blas().limit(limits=1)


def on_threads(function: Callable[[_Item], Any], items: Sequence[_Item]) -> Iterator[Any]:
    """The results in the order of the items, so that a sum of them does not depend on timing."""

    def quietly(item: _Item) -> Any:
        with np.errstate(all="ignore"):  # as in compiled code: the caller looks for NaN
            return function(item)

    threads = thread_count()
    with serial_blas():
        yield from (map if min(threads, len(items)) <= 1 else _pool(threads, os.getpid()).map)(quietly, items)


def pieces(rows: range, size: int) -> list[slice]:
    return [slice(first, min(first + size, rows.stop)) for first in rows[::size]]


def tasks(rows: range, most: int | None = None) -> list[slice]:
    """Pieces of whole vectors, with `most` rows at most. No rows give one empty piece."""
    size = max(_FEWEST_ROWS, _LANES * -(-len(rows) // (_LANES * _TASKS * thread_count())))
    return pieces(rows, min(size, most or size)) or [slice(0, 0)]


def own_rows(count: int) -> range:
    """The share of this process."""
    share = -(-count // jax.process_count())
    return range(count)[share * jax.process_index() :][:share]


def gathered(own: np.ndarray, count: int) -> np.ndarray:
    """All rows, from the `own_rows` of each process."""
    if jax.process_count() == 1:
        return own
    share = -(-count // jax.process_count())
    padded = np.zeros((1 << share.bit_length(), *own.shape[1:]), own.dtype)  # few shapes, as each is compiled
    padded[: len(own)] = own
    return multihost_utils.process_allgather(padded)[:, :share].reshape(-1, *own.shape[1:])[:count]


def summed(own: np.ndarray) -> np.ndarray:
    """Over the processes."""
    return own if jax.process_count() == 1 else multihost_utils.process_allgather(own).sum(axis=0)


def map_rows(function: Callable[[slice], Any], count: int, most: int | None = None) -> Any:
    """`function(rows)` gives a pytree of arrays with one entry a row. Returns them for all rows."""
    parts = list(on_threads(function, tasks(own_rows(count), most)))
    return jax.tree.map(lambda *arrays: gathered(np.concatenate(arrays), count), *parts)
