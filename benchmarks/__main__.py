"""Print our figures beside a peer's, from one run. Keep the machine otherwise idle."""

import argparse
import importlib
from pathlib import Path

from .harness import hardware

NAMES = (
    "examples",
    "large",
    "flips",
    "tdvp",
    "network",
    "compression",
    "scaling",
    "cores",
    "refusals",
    "long_run",
    "state_vector",
    "accuracy",
    "orders",
    "matching",
    "findings",
    "vit",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(NAMES)}; by default all")
parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="for plots and curves")
parser.add_argument("--ipeps", type=Path, help="a CSV file t,X with the iPEPS curve of the 10×10 quench")
parser.add_argument("--vit", type=Path, help="the same for the paper's ViT curve")
parser.add_argument("--exact-6x6", type=Path, help="the same for the exact curve of 6×6 at h = 5")
parser.add_argument("--no-qutip", action="store_true", help="leave out the slowest peer of state_vector")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"unknown benchmark {unknown.pop()}")
arguments.out.mkdir(parents=True, exist_ok=True)
print(hardware(), flush=True)
for name in arguments.names or NAMES:
    print(f"\n## {name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").report(arguments)
