"""One S-LPE compression on 6×6: how soon each library reaches the infidelity at which NetKet settles.

Compilation is left out on both sides, and every state is judged by the same 16384 fresh samples a side.
"""

import itertools
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from . import peer
from .harness import isolated, seconds_of

FIELD, DT, SAMPLES, ITERATIONS = 0.3044, 0.05, 1024, 6
FACTOR = 1j * (0.5 - 0.5j) * FIELD * DT  # the first factor of S-LPE-2 is 1 + FACTOR × ΣX


def start(length: int) -> Any:
    """The state of the quench at t = 0.4."""
    import jax

    import ptvmc

    lattice, key = ptvmc.Lattice((length, length)), jax.random.key(0)
    psi0 = ptvmc.product_state(ptvmc.CNN(lattice), "+x", key=key)
    state = ptvmc.evolve(lattice.operator({"ZZ": -1, "X": -FIELD}), psi0, [0, 0.4], dt=0.1, key=key).state
    return jax.device_get(state)


def _factor(state: Any) -> Any:
    return 1 + state.model.network.lattice.operator({"X": FACTOR})


def judge(state: Any, candidates: list[Any]) -> list[float]:
    import jax

    import vmcfid

    from .plain import from_plain

    options = {"U": _factor(state), "sampler": vmcfid.Metropolis(16384), "key": jax.random.key(99)}
    return [vmcfid.infidelity(from_plain(plain, state), state, **options).mean for plain in candidates]


def netket_paths(parameters: Any, length: int, samples: int, chunk_size: int, settings: list[Any]) -> list[Any]:
    """For each learning rate and shift, the seconds and the parameters after every iteration."""
    import jax

    paths = []
    for rate, shift in settings:
        options = {"chunk_size": chunk_size, "rate": rate, "shift": shift, "parameters": parameters}
        optimization = peer.driver(length, 3, samples, FACTOR, **options)
        paths.append(
            [(peer.iterate(optimization), jax.device_get(optimization.state.parameters)) for _ in range(ITERATIONS)]
        )
    return paths


def ours(state: Any, plain: bool, samples: int) -> tuple[float, Any]:
    """With the optimizer of the dynamics, and chains from an earlier compression, as NetKet's are warm too.

    The damping is that of a first compression: what the earlier one learnt about this very problem is dropped.
    """
    import jax

    import vmcfid
    from vmcfid._fitting.problem import _FIRST_DAMPING

    from .plain import PlainCNN, to_plain

    key, psi = jax.random.key(1), state
    if plain:
        psi = vmcfid.State.from_module(PlainCNN(6, 3), 36, key=key).with_parameters(to_plain(state))
    options = {
        "U": _factor(state),
        "sampler": vmcfid.Metropolis(samples),
        "optimizer": vmcfid.NaturalGradient(min_gain=0.2),
    }
    fits = [vmcfid.compress(psi, psi, key=key, **options)]
    options |= {"key": jax.random.key(2), "warm_start": replace(fits[0].warm_start, damping=_FIRST_DAMPING)}
    seconds = seconds_of(lambda: fits.append(vmcfid.compress(psi, psi, **options)))
    return seconds, jax.device_get(fits[-1].state.parameters) if plain else to_plain(fits[-1].state)


def _best_settings(chunk_size: int) -> tuple[float, float]:
    """Tuned on 4×4, where an iteration is cheap: the setting with the lowest infidelity halfway."""
    from .plain import to_plain

    state, settings = isolated(start, 4).value, list(itertools.product((0.3, 0.5), (1e-6, 1e-4)))
    paths = isolated(netket_paths, to_plain(state), 4, 512, chunk_size, settings).value
    values = isolated(judge, state, [path[ITERATIONS // 2 - 1][1] for path in paths]).value
    return settings[int(np.nanargmin(values))]


def report(arguments: Namespace) -> None:
    from .plain import to_plain

    chunk_size = isolated(peer.best_chunk_size, 6, 3, devices=False).value
    state, setting = isolated(start, 6).value, _best_settings(chunk_size)
    (path,) = isolated(netket_paths, to_plain(state), 6, SAMPLES, chunk_size, [setting]).value
    cases = list(itertools.product((False, True), (2 * SAMPLES,)))
    fits = [isolated(ours, state, *case).value for case in cases]
    values = isolated(judge, state, [parameters for _, parameters in path + fits]).value

    level = float(np.median(values[ITERATIONS - 3 : ITERATIONS]))
    count = 1 + int(np.argmax(np.array(values[:ITERATIONS]) <= 1.1 * level))
    needed = count * np.median([seconds for seconds, _ in path[1:]])
    print(f"NetKet, {SAMPLES} samples, rate and shift {setting}:", *(f"{v:.2e}" for v in values[:ITERATIONS]))
    print(f"it settles at {level:.2e}, and is within 10% of that after {count} iterations, {needed:.1f} s")
    for (plain, samples), (seconds, _), value in zip(cases, fits, values[ITERATIONS:], strict=True):
        model = "the same Flax module" if plain else "ptvmc.CNN"
        print(
            f"vmcfid, {model}, {samples} samples: {value:.2e} in {seconds:.2f} s, {needed / seconds:.1f} times sooner"
        )
