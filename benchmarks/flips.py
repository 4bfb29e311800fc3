"""All single-flip amplitudes of the CNN (5,4,3;3), beside the release that evaluated each from scratch."""

from argparse import Namespace

import numpy as np

from .harness import RELEASE, isolated, seconds_of

_TURNS = 3


def microseconds(length: int, samples: int) -> float:
    """For each flip, in the call that gives a fit ψ and U|ψ⟩ on its samples. It runs on either version."""
    import jax

    import ptvmc
    import vmcfid

    try:
        from vmcfid._sampling.samplers import amplitudes
        from vmcfid._states.table import Table
    except ImportError:
        from vmcfid._samplers import amplitudes
        from vmcfid._table import Table

    lattice, rng = ptvmc.Lattice((length, length)), np.random.default_rng(0)
    network = ptvmc.CNN(lattice)
    parameters = {name: 0.1 * rng.normal(size=shape) + 0.05j for name, shape in network._shapes().items()}
    state = vmcfid.State(network.as_model(), parameters, length**2).apply_exponential(lattice.average("ZZ"), 1j)
    table, x = Table.of(1 + lattice.operator({"X": 0.01j})), rng.choice(np.int8([1, -1]), (samples, length**2))
    return seconds_of(lambda: jax.block_until_ready(amplitudes(vmcfid.Metropolis(), state, table, x)), 3) / x.size * 1e6


def report(arguments: Namespace) -> None:
    for length, samples in ((10, 4096), (20, 256)):
        turns = [
            [isolated(microseconds, length, samples, release=release).value for release in (None, RELEASE)]
            for _ in range(_TURNS)
        ]
        ours, before = np.median(turns, axis=0)
        ratios = ", ".join(f"{old / new:.1f}" for new, old in turns)
        print(f"{length}×{length}: {ours:.2f} µs against {before:.1f} µs, {before / ours:.1f} times as fast ({ratios})")
