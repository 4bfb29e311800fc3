"""One time step of the 10×10 quench with the paper's ViT."""

from argparse import Namespace

from .harness import isolated


def one_step() -> str:
    import jax

    import ptvmc
    import vmcfid

    lattice, key = ptvmc.Lattice((10, 10)), jax.random.key(0)
    psi0 = ptvmc.product_state(ptvmc.ViT(lattice, 2, 12, 6, 4, 6), "+x", key=key)
    sampler = vmcfid.Metropolis(512, burn_in=1)  # new chains are uniform, and so is the start
    H = lattice.operator({"ZZ": -1, "X": -0.3044})
    (fit,) = ptvmc.step(H, psi0, 0.025, scheme="S-PPE-2", sampler=sampler, key=key).compressions
    return f"{psi0.n_parameters} parameters; {fit}"


def report(arguments: Namespace) -> None:
    result = isolated(one_step)
    print(f"{result.value}; {result.seconds:.0f} s, {result.gigabytes:.1f} GB")
