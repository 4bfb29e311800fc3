"""A job that runs in seconds, and ways to run it."""

import copy
import os
import subprocess
import sys

import tomli_w

SMALL = {
    "observables": ["X", "ZZ", "Y0 Z1"],
    "lattice": {"shape": [6], "periodic": True},
    "hamiltonian": {"ZZ": -1.0, "X": -1.5},
    "initial": {"state": "+x"},
    "evolution": {"t_end": 0.2, "dt": 0.02, "output_every": 0.04},
    "ansatz": {"channels": [4, 3]},
    "sampling": {"samples": 1024, "seed": 3},
}


def job(**changes):
    """SMALL with changes such as evolution__dt=0.1. None removes a key."""
    result = copy.deepcopy(SMALL)
    for name, value in changes.items():
        *tables, key = name.split("__")
        table = result.setdefault(tables[0], {}) if tables else result
        table[key] = value
        if value is None:
            del table[key]
    return result


def write(path, **changes):
    path.write_text(tomli_w.dumps(job(**changes)))
    return path


def start(*arguments):
    """The command, in a process of its own."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SLURM")}
    command = [sys.executable, "-m", "ptvmc", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment)


def finish(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    return process.returncode, out, err


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file() and path.name != ".lock"}
