"""What a state is compared with, and the amplitudes of both on a set of samples."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from .._sampling.connected import Transformed
from .._sampling.samplers import FullSum, Sampler, Samples, amplitudes, check_sector
from .._states.netket import as_operator, as_state
from .._states.pauli import PauliSum
from .._states.state import State
from .._states.table import Table

Source = Literal["psi", "phi", "fit"]
"""Whose samples: those of ψ, of φ, or of ψ blurred by U as well as V, which a fit needs."""


class Side(NamedTuple):
    """Logarithms on one set of samples."""

    samples: Samples
    density: np.ndarray
    bare: np.ndarray  # ψ
    transformed: np.ndarray  # Vψ
    target: np.ndarray  # Uφ

    def divided(self, log_values: np.ndarray) -> np.ndarray:
        """log(value/√density). A chain that has not yet left a zero of its density gets no weight."""
        half = np.where(self.density == -np.inf, np.inf, self.density / 2)
        return (log_values.T - half).T

    def of_chains(self, chains: slice) -> Side:
        assert self.samples.chains is not None
        count = len(self.samples.chains)
        x, *logs = (
            a.reshape(count, -1, *a.shape[1:])[chains].reshape(-1, *a.shape[1:]) for a in (self.samples.x, *self[1:])
        )
        return Side(Samples(x, self.samples.chains[chains]), *logs)


class Target(NamedTuple):
    """The fixed side of a comparison. U is the first operator of `on_phi`, and V the last of `on_psi`."""

    phi: State
    V: PauliSum | None
    on_phi: Table
    on_psi: Table
    reweight: bool

    @classmethod
    def checked(cls, psi: Any, phi: Any, U: Any, V: Any, reweight: bool = True) -> tuple[State, Target]:
        """ψ as a `State`, and its target."""
        state = as_state("psi", psi)
        phi, n_sites = state if phi is psi else as_state("phi", phi), state.n_sites
        if phi.n_sites != n_sites:
            raise ValueError(f"psi has {n_sites} sites, but phi has {phi.n_sites}")
        identity = PauliSum({"I": 1}, n_sites)
        U = identity if U is None else as_operator("U", U, n_sites)
        if V is None:
            return state, cls(phi, V, Table.of(U), Table.of(identity), reweight)
        V = as_operator("V", V, n_sites)
        both = Table.of(U, V)
        return state, cls(phi, V, both, both, reweight)

    def tempered(self, power: float) -> Target:
        """The same, with bare samples drawn from |ψ|² to this power."""
        on_phi = self.on_phi._replace(power=np.float64(power))
        on_psi = on_phi if self.on_psi is self.on_phi else self.on_psi._replace(power=on_phi.power)
        return self._replace(on_phi=on_phi, on_psi=on_psi)

    def _table(self, source: Source) -> Table:
        return self.on_psi if source == "psi" else self.on_phi

    def draw(
        self, psi: State, source: Source, sampler: Sampler, key: jax.Array, chains: Any = None, moved: float = 1.0
    ) -> Samples:
        state = self.phi if source == "phi" else psi
        if self.reweight:
            samples = sampler._draw(state, key, chains, moved, self._table(source))
        else:
            table = self.on_phi.only(0) if source == "phi" else self.on_psi.only(-1)
            samples = sampler._draw(Transformed.state(state, table), key, chains, moved)
        check_sector(sampler, self.on_phi, samples)
        return samples

    def side(self, psi: State, source: Source, sampler: Sampler, samples: Samples) -> Side:
        table = self.on_phi if source == "fit" else self.on_psi
        own = amplitudes(sampler, psi, table, samples.x)
        fixed = (
            own if psi is self.phi and table is self.on_phi else amplitudes(sampler, self.phi, self.on_phi, samples.x)
        )
        transformed, target = own.bare if self.V is None else own.transformed[:, -1], fixed.transformed[:, 0]
        if self.reweight or isinstance(sampler, FullSum):
            density = (fixed if source == "phi" else own).density
        else:
            density = 2 * (target if source == "phi" else transformed).real
        return Side(samples, density, own.bare, transformed, target)

    def both_sides(self, psi: State, sampler: Sampler, key: jax.Array) -> tuple[Side, Side]:
        psi_key, phi_key = jax.random.split(key)
        of_psi, of_phi = self.draw(psi, "psi", sampler, psi_key), self.draw(psi, "phi", sampler, phi_key)
        return self.side(psi, "psi", sampler, of_psi), self.side(psi, "phi", sampler, of_phi)
