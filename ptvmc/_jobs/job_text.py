"""Read a job file as people write it: any usual encoding, any letter case, and clear errors."""

from __future__ import annotations

import codecs
import difflib
import math
import os
import reprlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli  # tomllib, but compiled: a long list of terms reads three times as fast

from .._errors import JobError

MAX_BYTES = 4_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REQUIRED: Any = object()
_Spelling = Callable[[str], str]


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    # All but paths is ASCII, so the bytes of a legacy code page are most likely in a comment.
    text = data.decode(encoding or "utf-8", errors="replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a\0")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise JobError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise JobError(f"{path} is above the limit of {MAX_BYTES:,} bytes for a job file")
    text = _decode(data)
    try:
        return tomli.loads(text)
    except (ValueError, RecursionError) as error:
        place = str(error).rpartition("(at line ")[2].partition(",")[0]
        line = f": {text.split(chr(10))[int(place) - 1].strip()[:80]}" if place.isdigit() else ""
        raise JobError(f"{path} is not valid TOML. {error}{line}") from error


@contextmanager
def blamed_on(field: str) -> Iterator[None]:
    """Turn the complaint of a library function into one about this field."""
    try:
        yield
    except JobError:
        raise
    except (ValueError, TypeError) as error:
        raise JobError(f"{field}: {error}") from error


class Section:
    """One table of a job. It hands out checked values, and remembers them with their defaults."""

    def __init__(self, name: str, table: Any, keys: Sequence[str] | None, spell: _Spelling = str.upper) -> None:
        """With `keys` None, any key is allowed, and `spell` sets its letter case."""
        self.name = name
        self.resolved: dict[str, Any] = {}
        if not isinstance(table, dict):
            raise JobError(f"{name} must be a table, written [{name}], got {reprlib.repr(table)}")
        self.table: dict[str, Any] = {}
        for typed, value in table.items():
            words = str(typed).split()
            key = spell(" ".join(words)) if keys is None else "_".join(words).lower().replace("-", "_")
            if key in self.table:
                raise JobError(f"{self.field(key)} is given twice")
            if keys is not None and key not in keys:
                raise JobError(f"unknown key {self.field(str(typed)[:80])}: {_advice(key[:80], keys)}")
            self.table[key] = value

    def field(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def refuse(self, key: str, expected: str) -> JobError:
        return JobError(f"{self.field(key)} must be {expected}, got {reprlib.repr(self.table.get(key))}")

    def raw(self, key: str, default: Any = _REQUIRED) -> Any:
        if key not in self.table and default is _REQUIRED:
            raise JobError(f"{self.field(key)} is missing")
        return self.table.get(key, default)

    def keep(self, key: str, value: Any) -> Any:
        self.resolved[key] = value
        return value

    def section(
        self, key: str, keys: Sequence[str] | None, *, optional: bool = False, spell: _Spelling = str.upper
    ) -> Section:
        section = Section(self.field(key), self.raw(key, {} if optional else _REQUIRED), keys, spell)
        self.keep(key, section.resolved)
        return section

    def number(self, key: str, default: Any = _REQUIRED, *, positive: bool = True) -> float:
        value = self.raw(key, default)
        if not is_number(value) or (positive and value <= 0):
            raise self.refuse(key, "a positive number" if positive else "a real number")
        return self.keep(key, float(value))

    def integer(self, key: str, default: Any = _REQUIRED, *, low: int = 1, high: int) -> int:
        value = self.raw(key, default)
        if not (is_number(value) and value == int(value) and low <= value <= high):
            raise self.refuse(key, f"an integer from {low} to {high:,}")
        return self.keep(key, int(value))

    def integers(self, key: str, default: Any = _REQUIRED, *, most: int, high: int) -> list[int]:
        """A list, for which a single number may stand."""
        value = self.raw(key, default)
        values = value if isinstance(value, list) else [value]
        if not (0 < len(values) <= most and all(is_number(v) and v == int(v) and 0 < v <= high for v in values)):
            raise self.refuse(key, f"a list of 1 to {most} integers from 1 to {high:,}")
        return self.keep(key, [int(v) for v in values])

    def numbers(self, key: str) -> list[float]:
        """A list, for which a single number may stand."""
        values = value if isinstance(value := self.raw(key), list) else [value]
        if not (values and all(map(is_number, values))):
            raise self.refuse(key, "a list of real numbers")
        return self.keep(key, [float(v) for v in values])

    def text(self, key: str) -> str:
        value = os.fspath(value) if isinstance(value := self.raw(key), os.PathLike) else value
        if not (isinstance(value, str) and value.strip() and value.isprintable()):
            raise self.refuse(key, "text in quotes")
        return self.keep(key, value.strip())

    def flag(self, key: str, default: Any = _REQUIRED) -> bool:
        value = self.raw(key, default)
        if not isinstance(value, bool):
            raise self.refuse(key, "true or false")
        return self.keep(key, value)

    def choice(self, key: str, choices: Sequence[str], default: Any = _REQUIRED) -> str:
        value = self.raw(key, default)
        if not isinstance(value, str) or value.strip().lower() not in choices:
            raise self.refuse(key, " or ".join(f'"{choice}"' for choice in choices))
        return self.keep(key, value.strip().lower())


def is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e100 and math.isfinite(value)
    )


def _advice(key: str, keys: Sequence[str]) -> str:
    if key == "observables":
        return "observables must stand at the top of the file, above the first [table]"
    near = difflib.get_close_matches(key, keys, n=1)
    return f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(keys)}"
