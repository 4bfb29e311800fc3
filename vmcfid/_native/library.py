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


def _supported() -> list[str]:
    from numpy._core._multiarray_umath import __cpu_features__ as features  # NumPy asks the OS as well as the CPU

    def has(feature: str) -> bool:
        return bool(features.get("FMA3" if feature == "fma" else feature.upper()))

    return [variant for variant, needs in variants().items() if all(map(has, needs))]


@cache
def _load(wanted: str, folder: Path) -> Library:
    if wanted == "jax":
        return Library(None, "VMCFID_KERNELS asks for it")
    if wanted and wanted not in _supported():
        raise ValueError(f"VMCFID_KERNELS must be one of jax, {', '.join(_supported())} on this CPU, got {wanted!r}")
    variant = wanted or _supported()[0]
    if not (path := folder / file_name(variant)).exists():
        found = Library(None, "the native kernels are not built: install again with a C++17 compiler")
    else:
        try:
            found = Library(ctypes.CDLL(str(path)), variant)
        except OSError as error:
            found = Library(None, f"the native kernels do not load: {error}")
    if wanted and found.handle is None:
        raise ValueError(f"VMCFID_KERNELS asks for {wanted}, but {found.note}")
    return found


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
