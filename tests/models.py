"""Small Flax modules and operators for the tests."""

import jax
import jax.numpy as jnp
from flax import linen

import vmcfid

# Complex, not symmetric and not unitary, so that no transpose or conjugate can hide.
U_TERMS = {"I": 1.0, "X0": 0.2 + 0.1j, "Y1 Z2": -0.3j, "Z0 Z3": 0.25, "X1 Y3": 0.15 - 0.2j}
V_TERMS = {"I": 0.9, "Y0": 0.3j, "X2 Z1": 0.2 - 0.1j, "Z3": -0.2j}


class RBM(linen.Module):
    """`kind` chooses the parameters: "complex", "real", "mixed", or "conjugate", which is not holomorphic."""

    kind: str = "complex"
    hidden: int = 4
    scale: float = 0.3

    @linen.compact
    def __call__(self, x):
        def weights(name, shape, is_complex):
            return self.param(name, linen.initializers.normal(self.scale), shape, complex if is_complex else float)

        inner = weights("inner", (x.shape[1], self.hidden), self.kind != "real")
        bias = weights("bias", (self.hidden,), self.kind in ("complex", "conjugate"))
        field = weights("field", (x.shape[1],), self.kind in ("complex", "conjugate"))
        hidden = jnp.log(jnp.cosh(x @ inner + bias)).sum(axis=1)
        if self.kind == "conjugate":
            hidden += 0.3 * hidden.conj() ** 2
        return hidden + (x @ field) * (1j if self.kind == "real" else 1)


def rbm(seed, n_sites=4, **options):
    return vmcfid.State.from_module(RBM(**options), n_sites, key=jax.random.key(seed))


def nudged(state, size, seed=0):
    leaves, structure = jax.tree.flatten(state.parameters)
    keys = jax.random.split(jax.random.key(seed), len(leaves))
    moved = [leaf + size * jax.random.normal(k, leaf.shape, leaf.dtype) for leaf, k in zip(leaves, keys, strict=True)]
    return state.with_parameters(structure.unflatten(moved))
