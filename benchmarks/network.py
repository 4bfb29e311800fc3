"""The CNN (5,4,3;6) on 10×10 in complex128, beside the same layers in flax.linen.Conv."""

from argparse import Namespace

import numpy as np

from .harness import isolated, seconds_of


def microseconds(plain: bool) -> float:
    """For one configuration. Flax gets its best chunk size."""
    import jax

    import ptvmc
    import vmcfid
    from vmcfid._states.state import log_amplitudes

    from .plain import PlainCNN, from_plain

    lattice, key = ptvmc.Lattice((10, 10)), jax.random.key(0)
    theirs = vmcfid.State.from_module(PlainCNN(10, 6), 100, key=key)
    like = ptvmc.product_state(ptvmc.CNN(lattice, (5, 4, 3), 6), "+x", key=key)
    ours = from_plain(theirs.parameters, like.apply_exponential(lattice.operator({"ZZ": -1}), 0))
    x = np.random.default_rng(0).choice(np.int8([1, -1]), (4096 if plain else 32768, 100))
    np.testing.assert_allclose(ours.log_amplitude(x[:16]), theirs.log_amplitude(x[:16]), rtol=1e-10)
    if plain:
        return min(seconds_of(lambda n=n: log_amplitudes(theirs, x, n), 3) for n in (8, 32, 128, 1024)) / len(x) * 1e6
    return seconds_of(lambda: ours.log_amplitude(x), 5) / len(x) * 1e6


def report(arguments: Namespace) -> None:
    ours = isolated(microseconds, False).value
    one, sharded = (isolated(microseconds, True, devices=devices).value for devices in (False, True))
    print(f"ptvmc.CNN: {ours:.1f} µs a configuration")
    print(f"flax.linen.Conv: {one:.0f} µs, or {sharded:.0f} µs with a device a core")
    print(f"ratio to the faster: {min(one, sharded) / ours:.1f}")
