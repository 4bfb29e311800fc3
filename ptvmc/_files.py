"""Writing files safely."""

import os
from pathlib import Path


def write_atomically(path: Path, data: bytes, *, backup: Path | None = None) -> None:
    """After a crash at any moment, `path` or `backup` holds a whole file."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if backup is not None and path.exists():
            path.replace(backup)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
