"""`python -m productexp._store` derives the split schemes and rewrites their stored coefficients."""

import json
from pathlib import Path

from ._catalogue import STORE
from ._derive import derive
from ._search import RECIPES

_DIGITS = 70


def entry(name: str) -> dict[str, list[list[str]]]:
    derivation = derive(name, digits=_DIGITS)
    return {
        field: [[str(part) for part in value.evalf(_DIGITS).as_real_imag()] for value in getattr(derivation, field)]
        for field in ("a", "b", "alpha")
    }


if __name__ == "__main__":
    text = json.dumps({name: entry(name) for name in RECIPES}, indent=1)
    Path(__file__).with_name(STORE).write_text(text + "\n", encoding="utf-8")
