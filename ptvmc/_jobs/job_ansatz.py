"""The keys of a job that describe its network."""

from __future__ import annotations

import importlib
import pkgutil
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import tomli_w
from flax import linen

from .._errors import JobError
from .._networks.cnn import CNN
from .._networks.default_network import PAPER_CNN, Needs
from .._networks.full_vector import FullVector
from .._networks.network import Network
from .._networks.rbm import RBM
from .._networks.symmetry import check_network
from .._networks.vit import ViT
from .._physics.lattice import Lattice
from .job_operators import MAX_SITES
from .job_text import Section, blamed_on

MAX_PARAMETERS = 2_000_000

_CLASSES: dict[str, type[Network]] = {"cnn": CNN, "vit": ViT, "rbm": RBM, "vector": FullVector}
_KEYS = {
    "cnn": ("channels", "kernel", "nodes", "translation_invariant", "flip_symmetric"),
    "vit": ("patch", "heads", "head_size", "expansion", "layers", "translation_invariant"),
    "rbm": ("density",),
    "vector": (),
    "module": ("module", "arguments"),
}
_SYMMETRIES = ("translation_invariant", "flip_symmetric")


@dataclass(frozen=True, eq=False)
class Ansatz:
    table: dict[str, Any]
    _make: Callable[[], Any]

    @cached_property
    def network(self) -> Any:
        """A user's module is imported here, and no sooner."""
        return self._make()


def read_ansatz(
    top: Section, lattice: Lattice, needs: Needs | None, inherited: dict[str, Any] | None, base: Path | None
) -> Ansatz:
    """Without `needs`, the table is that of a run folder: complete, and checked before."""
    needs, is_new = needs or Needs(lattice, []), needs is not None
    section = top.section("ansatz", ("kind", *dict.fromkeys(sum(_KEYS.values(), ()))), optional=True)
    implied = [kind for kind, keys in _KEYS.items() if set(keys) >= set(section.table) - {"kind"}] or ["cnn"]
    usual = (inherited or {}).get("kind") or needs.default_kind
    kind = section.choice("kind", tuple(_KEYS), usual if usual in implied else implied[0])
    if stray := set(section.table) - {"kind", *_KEYS[kind]}:
        raise JobError(f'ansatz.{min(stray)} does not apply to kind = "{kind}", whose keys are {list(_KEYS[kind])}')
    ansatz = _module(section, base) if kind == "module" else _built_in(section, kind, needs, inherited or {}, is_new)
    if inherited and inherited["kind"] == "module" and inherited != ansatz.table:
        raise JobError("initial.run used a module of its own: repeat its [ansatz] table here, to allow the import")
    return ansatz


def _built_in(section: Section, kind: str, needs: Needs, inherited: dict[str, Any], is_new: bool) -> Ansatz:
    defaults = needs.settings(kind)
    if {"channels", "kernel"} & set(section.table):  # whoever sizes a CNN means the paper's
        defaults = PAPER_CNN
    defaults = defaults | (inherited if inherited.get("kind") == kind else {})
    settings: dict[str, Any] = {}
    for key in (key for key in _KEYS[kind] if key not in _SYMMETRIES):
        if key == "channels":
            settings[key] = tuple(section.integers(key, list(defaults[key]), most=16, high=1024))
        elif key == "nodes":
            settings[key] = section.flag(key, defaults[key])
        else:
            settings[key] = section.integer(key, defaults[key], high=64 if key == "layers" else MAX_SITES)
    allowed = needs.symmetries(settings.get("patch", 1))
    for key in (key for key in _KEYS[kind] if key in _SYMMETRIES):
        # The run before may have broken a symmetry that its operators do not show.
        settings[key] = section.flag(key, allowed[key] and inherited.get(key, not inherited))
    with blamed_on("ansatz"):
        network = _CLASSES[kind](needs.lattice, **settings)
        if is_new and set(_SYMMETRIES) & set(section.table):  # the defaults fit the job already
            check_network(network, needs.operators, needs.vector)
    if network.n_parameters > MAX_PARAMETERS:
        raise JobError(f"ansatz gives {network.n_parameters:,} parameters; the limit is {MAX_PARAMETERS:,}")
    return Ansatz(section.resolved, lambda: network)


def _module(section: Section, base: Path | None) -> Ansatz:
    name = section.text("module")
    if not re.fullmatch(r"[^\W\d][\w.]*[:.][^\W\d][\w.]*", name):
        raise section.refuse("module", 'an import path such as "my_networks:Net"')
    if not isinstance(arguments := section.keep("arguments", section.raw("arguments", {})), dict):
        raise section.refuse("arguments", "a table")
    with blamed_on("ansatz.arguments"):
        tomli_w.dumps(arguments)
    return Ansatz(section.resolved, lambda: _imported(name, arguments, base or Path.cwd()))


def _imported(name: str, arguments: dict[str, Any], base: Path) -> Any:
    from flax import nnx

    sys.path.insert(0, str(base))
    importlib.invalidate_caches()
    try:
        found = pkgutil.resolve_name(name)
        # Tuples keep a linen module hashable, so that its kernels compile once.
        hashable = jax.tree.map(_tupled, arguments, is_leaf=lambda value: isinstance(value, list))
        module = found if isinstance(found, linen.Module | nnx.Module) and not arguments else found(**hashable)
    except Exception as error:  # the user's own code may raise anything
        raise JobError(f"ansatz.module: cannot make {name}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(base))
    if not isinstance(module, linen.Module | nnx.Module):
        raise JobError(f"ansatz.module: {name} must give a Flax module, got {type(module).__name__}")
    return module


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value
