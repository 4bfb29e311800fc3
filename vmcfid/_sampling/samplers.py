"""Where configurations come from: Markov chains, exact sampling, or the whole basis."""

from __future__ import annotations

import dataclasses
import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._states.basis import all_configurations, from_indices
from .._states.checks import as_key, check_dense, check_integer
from .._states.model import VectorModel
from .._states.state import State
from .._states.table import Table
from . import connected as _connected
from .markov import walk


class Samples(NamedTuple):
    x: np.ndarray  # (samples, n_sites), chain after chain
    chains: np.ndarray | None  # where each chain ended; None for the whole basis


class Amplitudes(NamedTuple):
    """Logarithms on a set of samples."""

    bare: np.ndarray  # ψ(x)
    transformed: np.ndarray  # ⟨x|O|ψ⟩ with shape (samples, operators)
    density: np.ndarray  # the unnormalised density that this sampler draws from, given ψ


class _Chunked:
    """What the samplers share: how the model is evaluated on their samples."""

    chunk_size: int | None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            check_integer("chunk_size", self.chunk_size)

    def _dtype(self, state: State) -> Any:
        return np.dtype(np.float64)

    def _reduce(self, reducer: _connected.Reducer, state: State, table: Table, x: np.ndarray) -> Any:
        """log ψ(x), and the result of the reducer."""
        return _connected.reduce(reducer, state, table, x, self._dtype(state), self.chunk_size)


@dataclass(frozen=True)
class Metropolis(_Chunked):
    """Samples of |ψ|² from many Markov chains, which flip one spin at a time and all after a sweep, or exchange two.

    Attributes:
        n_samples: Rounded up to a multiple of the number of chains.
        magnetization: If set, the chains start with this sum of the spins and exchange two spins at a time.
            All states then count as projected onto that sector, which every operator must conserve.
        n_chains: By default 512, or more if a chain would give over 16 samples. Error bars come from the
            spread between chains, so they need some tens of chains.
        sweep_size: Proposed moves between two samples. By default the number of sites.
        burn_in: Sweeps that a new chain discards.
        chunk_size: Configurations evaluated at once on each device. By default chosen for the back end.
        mixed_precision: Use 32 bits for the chains, the connected amplitudes and the derivatives, if the
            model offers that. Amplitudes on the samples, and all solves, stay in 64 bits.
    """

    n_samples: int = 4096
    _: KW_ONLY
    magnetization: int | None = None
    n_chains: int | None = None
    sweep_size: int | None = None
    burn_in: int = 24
    chunk_size: int | None = None
    mixed_precision: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("n_samples", self.n_samples, 2)
        check_integer("burn_in", self.burn_in, 0)
        if self.magnetization is not None and not isinstance(self.magnetization, numbers.Integral):
            raise ValueError(f"magnetization must be an integer, got {self.magnetization!r}")
        for name, minimum in (("n_chains", 2), ("sweep_size", 1)):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), minimum)
        if self.n_chains is not None and self.n_chains > self.n_samples:
            raise ValueError(f"n_chains ({self.n_chains}) must not exceed n_samples ({self.n_samples})")

    @property
    def _shape(self) -> tuple[int, int]:
        """Chains, and samples from each."""
        if self.n_chains is not None:
            return self.n_chains, math.ceil(self.n_samples / self.n_chains)
        records = min(16, math.ceil(self.n_samples / 512))
        return math.ceil(self.n_samples / records), records

    def _dtype(self, state: State) -> Any:
        return np.dtype(np.float32 if self.mixed_precision and state.model.has_single_precision else np.float64)

    def for_checks(self) -> Metropolis:
        """The smaller sampler with which `compress` samples each of the two states to check a fit."""
        n_samples = max(min(self.n_samples, 256), self.n_samples // 16)
        return dataclasses.replace(self, n_samples=n_samples, n_chains=None)

    def _draw(
        self, state: State, key: Any, chains: np.ndarray | None, moved: float, blur: Table | None = None
    ) -> Samples:
        """Go on from `chains`, whose density has changed by the angle `moved` (0 to 1) since they ran."""
        rng = _generator(as_key(key))
        n_chains, records = self._shape
        if chains is None:
            chains, moved = self._starting_points(state, n_chains, rng, blur), 1.0
        elif len(chains) < n_chains:
            moved = max(moved, 0.5)  # copies of one chain must drift apart
        chains = np.resize(chains, (n_chains, state.n_sites))

        for _ in range(2):
            samples, on_zero = walk(
                state,
                chains,
                rng,
                skip=round(self.burn_in * moved),
                power=1.0 if blur is None else blur.power,
                records=records,
                sweep_size=self.sweep_size or state.n_sites,
                exchange=self.magnetization is not None,
                dtype=self._dtype(state),
                chunk_size=self.chunk_size,
            )
            chains = samples[:, -1].copy()
            if not on_zero.any():
                break
            if on_zero.all():
                raise FloatingPointError(
                    "no chain found a configuration with a nonzero amplitude: raise burn_in, or use FullSum"
                )
            chains[on_zero], moved = rng.choice(chains[~on_zero], on_zero.sum()), 1.0

        x = samples.reshape(-1, state.n_sites)
        return Samples(_blurred(x, blur if self.magnetization is None else None, rng), chains)

    def _starting_points(self, state: State, n_chains: int, rng: np.random.Generator, blur: Table | None) -> np.ndarray:
        n_sites, total = state.n_sites, self.magnetization
        if total is not None:
            if abs(total) > n_sites or (n_sites - total) % 2:
                raise ValueError(f"no configuration of {n_sites} spins has the magnetization {total}")
            spins = np.where(np.arange(n_sites) < (n_sites + total) // 2, 1, -1).astype(np.int8)
            return rng.permuted(np.tile(spins, (n_chains, 1)), axis=1)
        bare = state.parameters[0] if isinstance(state.model, _connected.Transformed) else state
        if isinstance(bare.model, VectorModel):
            # Single flips cannot cross zeros, so start with the right weight on every island.
            return _exact_samples(state, n_chains, rng, blur)
        return rng.choice(np.array([1, -1], np.int8), (n_chains, n_sites))


def _generator(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _exact_samples(state: State, count: int, rng: np.random.Generator, blur: Table | None) -> np.ndarray:
    weights = np.abs(state.to_vector()) ** (2 if blur is None else 2 * blur.power)
    return from_indices(rng.choice(len(weights), count, p=weights / weights.sum()), state.n_sites)


def _blurred(x: np.ndarray, blur: Table | None, rng: np.random.Generator) -> np.ndarray:
    x = x.copy()
    if blur is not None and len(blur.flips) > 1:
        chosen = rng.random(len(x)) < _connected.BLUR
        x[chosen] *= rng.choice(blur.flips[1:], chosen.sum())
    return x


@dataclass(frozen=True)
class ExactSampling(_Chunked):
    """Independent samples from the whole state vector, in 64 bits: sampling noise without Markov chains."""

    n_samples: int = 4096
    _: KW_ONLY
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("n_samples", self.n_samples, 2)

    def for_checks(self) -> ExactSampling:
        """The sampler with which `compress` checks a fit: this one, as the vector is the main cost."""
        return self

    def _draw(self, state: State, key: Any, chains: Any, moved: float, blur: Table | None = None) -> Samples:
        rng = _generator(as_key(key))
        x = _exact_samples(state, self.n_samples, rng, blur)
        return Samples(_blurred(x, blur, rng), x)  # each sample is a chain of its own


@dataclass(frozen=True, kw_only=True)
class FullSum(_Chunked):
    """Exact sums over all 2^n configurations, in 64 bits. Needs no key, and its error bars are zero."""

    chunk_size: int | None = None

    def for_checks(self) -> FullSum:
        """The sampler with which `compress` checks a fit: this one."""
        return self

    def _draw(
        self, state: State, key: Any, chains: np.ndarray | None, moved: float, blur: Table | None = None
    ) -> Samples:
        check_dense(state.n_sites, "FullSum")
        return Samples(all_configurations(state.n_sites), None)

    def _reduce(self, reducer: _connected.Reducer, state: State, table: Table, x: np.ndarray) -> Any:
        return _connected.by_lookup(reducer, state, table, x, self.chunk_size)


Sampler = Metropolis | ExactSampling | FullSum


def checked_key(sampler: Any, key: Any) -> jax.Array:
    """The key for a call with this sampler."""
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be a vmcfid.Metropolis, ExactSampling or FullSum, got {sampler!r}")
    if key is None and isinstance(sampler, FullSum):
        return jax.random.key(0)  # split like any other, but nothing is drawn from it
    return as_key(key)


def check_sector(sampler: Sampler, table: Table, samples: Samples) -> None:
    if isinstance(sampler, Metropolis) and sampler.magnetization is not None:
        table.check_conserves_magnetization(samples.x[:: max(1, len(samples.x) // 256)])


def amplitudes(sampler: Sampler, state: State, table: Table, x: np.ndarray) -> Amplitudes:
    bare, (transformed, density) = sampler._reduce(_connected.transformed, state, table, x)
    if isinstance(sampler, FullSum):
        density = np.zeros(len(x))
    elif isinstance(sampler, Metropolis) and sampler.magnetization is not None:  # a blur would leave the sector
        density = 2 * table.power * bare.real
    return Amplitudes(bare, transformed, density)


@dataclass(frozen=True, eq=False, repr=False)
class WarmStart:
    """What one compression hands to the next: equilibrated chains, and the damping that worked."""

    chains: np.ndarray | None
    check_chains: np.ndarray | None
    damping: float


def check_warm_start(warm_start: Any, n_sites: int) -> None:
    if warm_start is not None and not isinstance(warm_start, WarmStart):
        raise TypeError(f"warm_start must be the warm_start of an earlier fit, got {warm_start!r}")
    if warm_start is not None and warm_start.chains is not None and warm_start.chains.shape[1] != n_sites:
        raise ValueError(f"warm_start is for {warm_start.chains.shape[1]} sites, but the state has {n_sites}")
