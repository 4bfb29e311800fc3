"""The memory of this machine, against what a job needs."""

import contextlib
from pathlib import Path

import psutil

from .._errors import JobError


def _at_hand() -> float:
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's limit
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def sample_bytes(samples: int, sites: int, columns: int = 0) -> int:
    """What every host holds for the samples and the measured columns, whatever the network and the back end."""
    return samples * (6 * sites + 16 * columns + 300)


def check_at_hand(needed: float, who: str, remedy: str) -> None:
    if needed > (at_hand := _at_hand()):
        raise JobError(
            f"{who} needs about {needed / 1e9:.1f} GB, but this machine has {at_hand / 1e9:.1f} GB: use {remedy}"
        )
