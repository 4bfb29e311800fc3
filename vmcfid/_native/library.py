"""Find and load the build of the kernels that suits this processor."""

from __future__ import annotations

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from .build import HERE, file_name, variants


class Library(NamedTuple):
    handle: ctypes.CDLL | None
    note: str  # the instruction set, or why there is no handle

    def call(self, name: str, *arguments: Any) -> int:
        """Arrays go as pointers, and integers in 64 bits. Other threads run meanwhile."""
        converted = [
            ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_int64(a) for a in arguments
        ]
        status = getattr(self.handle, name)(*converted)
        if status == 1:
            raise MemoryError("the native kernels ran out of memory")
        return status


@cache
def _load(wanted: str, folder: Path) -> Library:
    if wanted == "jax":
        return Library(None, "VMCFID_KERNELS asks for it")
    names = list(variants())
    try:
        names = names[-1 - ctypes.CDLL(str(folder / file_name(names[-1]))).cpu_level() :]  # the plainest runs anywhere
        if wanted and wanted not in names:
            raise ValueError(f"VMCFID_KERNELS must be one of jax, {', '.join(names)} on this CPU, got {wanted!r}")
        return Library(ctypes.CDLL(str(folder / file_name(wanted or names[0]))), wanted or names[0])
    except OSError as error:
        is_built = (folder / file_name(names[-1])).exists()
        reason = f"do not load: {error}" if is_built else "are not built: install again with a C++17 compiler"
        if wanted:
            raise ValueError(f"VMCFID_KERNELS asks for {wanted!r}, but the native kernels {reason}") from error
        return Library(None, f"the native kernels {reason}")


@cache
def _agreed(own: Library) -> Library:
    """Processes on different paths would wait for each other in different places."""
    if jax.process_count() == 1 or np.all(multihost_utils.process_allgather(own.handle is not None)):
        return own
    return own if own.handle is None else Library(None, "another process has no native kernels")


def library() -> Library:
    if jax.default_backend() != "cpu":
        return Library(None, f"the back end is {jax.default_backend()}")
    wanted, folder = os.environ.get("VMCFID_KERNELS", ""), os.environ.get("VMCFID_KERNELS_FOLDER")
    return _agreed(_load(wanted.strip().lower(), Path(folder) if folder else HERE))
