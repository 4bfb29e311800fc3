"""The configurations of a small system, in classes that share one amplitude for all parameters."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .basis import from_indices
from .stack import Stack

if TYPE_CHECKING:
    from .state import State

_MOST_SITES = 20
_SPARSEST = 16  # configurations for each lookup, beyond which even spreading the amplitudes over the list is too slow
_FLIPS_AN_ENTRY = 3  # the list is in 64 bits and has no local updates

Permutation = tuple[int, ...]


class Orbits(NamedTuple):
    members: np.ndarray  # one configuration of each class
    classes: np.ndarray  # of each index of the basis


@lru_cache(maxsize=16)
def _translations(stack: Stack) -> list[Permutation]:
    """The moves from each site to one of its neighbours that leave every layer as it is."""
    *layers, heads = stack.layers
    sites = np.arange(stack.n_sites)
    if not layers or any(len(layer.sources) != len(sites) for layer in layers):
        return []

    def keeps(image: np.ndarray) -> bool:
        moved = np.append(image, -1)
        reads = [
            sorted(zip(sources, heads.taps[0], strict=True)) for sources in (heads.sources[0], moved[heads.sources[0]])
        ]
        return reads[0] == reads[1] and all(
            np.array_equal(layer.sources[image], moved[layer.sources])
            and np.array_equal(layer.taps[image], layer.taps)
            and np.array_equal(layer.bias[image], layer.bias)
            for layer in layers
        )

    moves = (image for image in layers[0].sources.T if np.array_equal(np.sort(image), sites) and np.any(image != sites))
    return [tuple(image.tolist()) for image in moves if keeps(image)]


@lru_cache(maxsize=16)
def _kept(stack: Stack, generators: tuple[tuple[Any, bytes], ...]) -> tuple[tuple[Permutation, ...], bool]:
    """The translations that the diagonal factors have too, and whether ψ(−x) = ψ(x)."""
    kept, is_even = _translations(stack), stack._is_even
    for strings, coefficients in generators:
        sites = [frozenset(site for site, _ in string) for string in strings]
        terms = dict(zip(sites, np.frombuffer(coefficients, complex).tolist(), strict=True))
        kept = [g for g in kept if all(terms.get(frozenset(g[s] for s in key)) == terms[key] for key in terms)]
        is_even &= all(len(key) % 2 == 0 for key in terms)
    return tuple(kept), is_even


@lru_cache(maxsize=8)
def _orbits(n_sites: int, translations: tuple[Permutation, ...], is_even: bool) -> Orbits:
    index = np.arange(2**n_sites, dtype=np.int32)
    images = [index.reshape((2,) * n_sites).transpose(image).ravel() for image in translations] + [
        index[::-1]
    ] * is_even
    lowest, before = index, None
    while not np.array_equal(lowest, before):  # type: ignore[arg-type]
        before = lowest
        for image in images:
            lowest = np.minimum(lowest, lowest[image])
    is_first = lowest == index
    return Orbits(from_indices(index[is_first], n_sites), (np.cumsum(is_first, dtype=np.int32) - 1)[lowest])


def orbits(state: State, lookups: int) -> Orbits | None:
    """None if the system is too large for its classes to be of use in this many lookups."""
    if state.n_sites > _MOST_SITES or 2**state.n_sites > _SPARSEST * lookups:
        return None
    if (stack := state.model.as_stack()) is None:
        return _orbits(state.n_sites, (), False)
    generators = tuple((g._strings, np.asarray(g._coefficients).tobytes()) for g in state.generators)
    return _orbits(state.n_sites, *_kept(stack, generators))


def is_worth_listing(state: State, flips: int) -> bool:
    """Whether to evaluate every configuration once, rather than this many flipped ones."""
    found = orbits(state, flips)
    return found is not None and _FLIPS_AN_ENTRY * len(found.members) <= flips
