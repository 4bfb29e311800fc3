"""Keep what JAX compiles in the user's cache folder, so that a second run starts sooner."""

import contextlib
import hashlib
import platform
from pathlib import Path

import filelock
import jax
import platformdirs

_MOST_BYTES = 2**28  # JAX drops the entries that were used longest ago


def _processor() -> str:
    """The nodes of a cluster share a home folder, and code compiled for one may crash another."""
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def use_compile_cache() -> None:
    """Unless the user has set up JAX's cache, or turned it off. A folder that cannot be used only costs time."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("ptvmc") / _processor()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with filelock.FileLock(folder / ".lockfile", timeout=1):  # JAX takes this lock too
            pass
    except (OSError, NotImplementedError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
