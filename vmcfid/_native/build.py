"""Compile the kernels, once for each instruction set. The build of the package runs this file by itself.

`python build.py FOLDER [FLAG ...]` compiles them by hand.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
_FLAGS = "-std=c++17 -O2 -ffp-contract=fast -fno-math-errno -shared -fPIC -fvisibility=hidden -Wall -Wextra"


def variants() -> dict[str, tuple[str, ...]]:
    """The builds for this kind of processor, the fastest first, with the CPU features that each needs."""
    machine = platform.machine().lower()
    if machine in ("x86_64", "amd64"):
        return {"avx512": ("avx512f", "avx512dq", "avx2", "fma"), "avx2": ("avx2", "fma"), "sse2": ()}
    return {"neon" if machine in ("aarch64", "arm64") else "generic": ()}


@cache
def file_name(variant: str) -> str:
    """It holds a digest of the sources, so that a library left over from other sources is never loaded."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(HERE.glob("*.?pp"))))
    return f"libkernels-{variant}-{digest.hexdigest()[:12]}.so"


def build(folder: Path, *flags: str) -> list[Path]:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""

    def compiled(variant: str) -> Path:
        path, features = folder / file_name(variant), [f"-m{feature}" for feature in variants()[variant]]
        compiler = shlex.split(os.environ.get("CXX", "c++"))
        draft = path.with_suffix(f".{os.getpid()}.tmp")  # a running program may have the library open
        subprocess.run([*compiler, *_FLAGS.split(), *features, *flags, HERE / "kernels.cpp", "-o", draft], check=True)
        return draft.replace(path)

    with ThreadPoolExecutor() as pool:
        paths = list(pool.map(compiled, variants()))
    for stale in set(folder.glob("libkernels-*.so")) - set(paths):
        stale.unlink()
    return paths


if __name__ == "__main__":
    build(Path(sys.argv[1]), *sys.argv[2:])
