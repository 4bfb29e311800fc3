"""The cost of a time step against the lattice and the number of samples."""

from argparse import Namespace
from collections.abc import Callable

from .harness import isolated


def second_step(length: int, samples: int) -> Callable[[], tuple[float, int]]:
    """Times the second S-PPE-3 step of the quench at h = 0.3044 with the CNN (5,4,3;3), and counts its Jacobians."""
    import jax

    import ptvmc
    import vmcfid

    lattice, key = ptvmc.Lattice((length, length)), jax.random.key(0)
    H, psi0 = lattice.operator({"ZZ": -1, "X": -0.3044}), ptvmc.product_state(ptvmc.CNN(lattice), "+x", key=key)
    # The same infidelity per site for every lattice, so that all take about as many Jacobians.
    optimizer = vmcfid.NaturalGradient(min_gain=0.2, target_infidelity=1e-8 * length**2)
    sampler = vmcfid.Metropolis(samples, burn_in=8)
    options = {"sampler": sampler, "optimizer": optimizer, "key": key}
    first = ptvmc.step(H, psi0, 0.05, **options)

    def timed() -> tuple[float, int]:
        compressions = ptvmc.step(H, first, 0.05, **options).compressions
        return sum(c.seconds for c in compressions), sum(c.iterations for c in compressions)

    return timed


def step_seconds(length: int, samples: int) -> tuple[float, int]:
    return second_step(length, samples)()


def report(arguments: Namespace) -> None:
    def show(length: int, samples: int) -> tuple[float, float]:
        (seconds, jacobians), _, gigabytes = isolated(step_seconds, length, samples)
        where = f"{length}×{length}, {samples} samples"
        print(f"{where}: {seconds:.2f} s a step ({jacobians} Jacobians), {gigabytes:.2f} GB", flush=True)
        return seconds, gigabytes

    costs = {length: show(length, 4096) for length in (4, 6, 8, 10, 14, 20)}
    print(f"20×20 over 10×10: {costs[20][0] / costs[10][0]:.1f} times the time")
    more = show(6, 40960)
    print(f"samples × 10: {more[0] / costs[6][0]:.1f} times the time, {more[1] / costs[6][1]:.2f} times the memory")
