"""The command `productexp`."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import sys
from collections.abc import Sequence
from typing import Any

from ._catalogue import scheme, scheme_names
from ._derive import derive
from ._stability import is_unitary, stability_limit
from ._verify import verify

_SYMBOLS = {"a": "a", "b": "b", "alpha": r"\alpha"}


def _table(rows: list[dict[str, Any]], form: str) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if value == math.inf:
            return r"$\infty$" if form == "latex" else "inf"
        return f"{value:.4g}" if isinstance(value, float) else "exact" if value is None else str(value)

    lines = [[key.replace("_", " ") for key in rows[0]], *([cell(value) for value in row.values()] for row in rows)]
    if form == "latex":
        header, *body = (" & ".join(line) + r" \\" for line in lines)
        return "\n".join([rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}", header, r"\hline", *body, r"\end{tabular}"])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _json_safe(row: dict[str, Any]) -> dict[str, Any]:
    return {key: None if value == math.inf else value for key, value in row.items()}  # JSON has no infinity


def _list(arguments: argparse.Namespace) -> str:
    rows = [
        {
            "name": s.name,
            "order": s.order,
            "substeps": s.substeps,
            "unitary": is_unitary(s),
            "stability_limit": stability_limit(s),
        }
        for s in map(scheme, scheme_names())
    ]
    return (
        json.dumps(list(map(_json_safe, rows)), indent=1)
        if arguments.format == "json"
        else _table(rows, arguments.format)
    )


def _verify(arguments: argparse.Namespace) -> str:
    row = {"name": scheme(arguments.name).name} | dataclasses.asdict(verify(arguments.name))
    return json.dumps(_json_safe(row), indent=1) if arguments.format == "json" else _table([row], arguments.format)


def _show(arguments: argparse.Namespace) -> str:
    import sympy

    derivation, digits = derive(arguments.name, digits=arguments.digits), arguments.digits
    found = derivation.scheme
    groups = {name: getattr(derivation, name) for name in _SYMBOLS}
    decimals = {name: [value.evalf(digits, chop=True) for value in values] for name, values in groups.items()}
    if arguments.format == "json":
        record: dict[str, Any] = {"name": found.name, "order": found.order, "substeps": found.substeps}
        record |= {
            name: [[str(part) for part in v.as_real_imag()] for v in values] for name, values in decimals.items()
        }
        closed_forms = {name: list(map(str, values)) for name, values in groups.items()}
        return json.dumps(record | {"closed_forms": closed_forms if derivation.exact else None}, indent=1)

    lines = []
    for name, values in groups.items():
        for k, (value, decimal) in enumerate(zip(values, decimals[name], strict=True) if any(values) else ()):
            if arguments.format == "latex":
                lines.append(rf"{_SYMBOLS[name]}_{{{k + 1}}} &= {sympy.latex(value)} \\")
            else:
                lines.append(f"{name}[{k}] = {decimal}" + (f" = {value}" if derivation.exact else ""))
    if arguments.format == "latex":
        return "\n".join([f"% {found.name}", r"\begin{aligned}", *lines, r"\end{aligned}"])
    return "\n".join([f"{found.name}: order {found.order}, substeps {found.substeps}", *lines])


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    parser = argparse.ArgumentParser(prog="productexp", description="Product expansions of the exponential.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, action, summary in (
        ("list", _list, "list the schemes"),
        ("show", _show, "derive and print the coefficients of a scheme"),
        ("verify", _verify, "find the true order, leading error and stability of a scheme"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(action=action)
        command.add_argument("--format", choices=("text", "latex", "json"), default="text")
        if name != "list":
            command.add_argument("name", metavar="NAME", help="such as S-PPE-3")
        if name == "show":
            command.add_argument("--digits", type=int, default=20)
    arguments = parser.parse_args(argv)
    try:
        print(arguments.action(arguments))
    except ValueError as error:
        print(f"productexp: error: {error}", file=sys.stderr)
        return 2
    return 0
