"""The operators that a run will apply, in the frame of the network, found before it starts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from productexp import Scheme
from vmcfid import PauliSum

from .factors import Diagonal, compressed_part, single_strings
from .frame import Frame
from .gates import Gate, checked_gates, gate_factors
from .hamiltonian import Hamiltonian, is_real


class Layer(NamedTuple):
    t: float
    gates: tuple[Gate, ...]


def checked_layers(gates: Any, n_sites: int) -> tuple[Layer, ...]:
    if gates is None:
        return ()
    if not isinstance(gates, Mapping) or not all(map(is_real, gates)):
        raise TypeError(f"gates must map times to lists of gates, got {str(gates)[:80]}")
    return tuple(Layer(float(t), checked_gates(gates[t], n_sites)) for t in sorted(gates))


class Plan(NamedTuple):
    diagonal: list[PauliSum]
    compressed: list[PauliSum]
    gate_compressions: int
    site_by_site: bool  # some compressions act on a few sites alone

    @classmethod
    def of(cls, H: Hamiltonian, scheme: Scheme, layers: Iterable[Layer], frame: Frame, t: float = 0.0) -> Plan:
        diagonal, compressed, frames = [], [], {frame: None}
        known: dict[tuple[tuple[Gate, ...], Frame], tuple[int, Frame]] = {}  # a periodic drive repeats its layers
        count = 0
        for layer in layers:
            if (layer.gates, frame) not in known:
                factors, after = gate_factors(layer.gates, frame)
                fitted = [factor.U for factor in factors if not isinstance(factor, Diagonal)]
                diagonal += [factor.generator for factor in factors if isinstance(factor, Diagonal)]
                compressed += fitted
                known[layer.gates, frame] = len(fitted), after
            compressions, frame = known[layer.gates, frame]
            count += compressions
            if layer.t <= t:  # H never acts in the frame before these gates
                frames.clear()
            frames[frame] = None
        for term in (term for frame in frames for term in H.rotated(frame).terms):
            diagonal += [Z] if (Z := term.diagonal_part()).terms else []
            compressed += _compressed(term, scheme)
        return cls(diagonal, compressed, count, count > 0 or scheme.kind == "trotter")

    def to_follow(self, applied: Iterable[PauliSum], *, always: bool = False) -> list[PauliSum]:
        """Those whose symmetries the network must not exceed. Diagonal factors alone ask nothing of it."""
        return [*applied, *self.diagonal, *self.compressed] if self.compressed or always else []


def _compressed(term: PauliSum, scheme: Scheme) -> Iterator[PauliSum]:
    if (X := compressed_part(term, scheme)) is not None:
        yield from single_strings(X) if scheme.kind == "trotter" else [X]
