"""The picture of one run, or of several together."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from .._files import write_atomically
from .results import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6


def plot(runs: Run | Mapping[str, Run], path: str | os.PathLike[str] | None = None) -> Figure:
    """The observables with their error bars, above the infidelities.

    Args:
        runs: One run, or several by their labels.
        path: Where to save the figure, if anywhere. Its ending sets the format.
    """
    from matplotlib.figure import Figure  # slow to import; and unlike pyplot it needs no screen

    labelled = {"": runs} if isinstance(runs, Run) else runs
    names = list(dict.fromkeys(name for run in labelled.values() for name in run.expect))
    panels = [[name] for name in names] if len(names) <= _MOST_PANELS else [names]
    figure = Figure(figsize=(6.4, 1.9 * len(panels) + 2.6), layout="constrained")
    *upper, lower = figure.subplots(len(panels) + 1, sharex=True, squeeze=False)[:, 0]

    for number, (label, run) in enumerate(labelled.items()):
        colour = f"C{number}"
        for axes, group in zip(upper, panels, strict=True):
            axes.set_ylabel(f"⟨{group[0]}⟩" if len(group) == 1 else "observables")
            for name in (name for name in group if name in run.expect):
                series = run.expect[name]
                style, text = (f"{colour}.-", label) if len(group) == 1 else (".-", f"{label} {name}".strip())
                axes.errorbar(run.times, series.mean, series.error, fmt=style, lw=1, capsize=2, label=text)
                if run.exact and name in run.exact.expect:
                    axes.plot(
                        run.times, run.exact.expect[name], "k:", label="exact" * (number == 0 and len(group) == 1)
                    )
        steps = [(c.t, c.infidelity_after) for c in run.compressions if c.infidelity_after > 0 <= c.substep]
        built_up = run.infidelity_estimate > 0
        if steps:
            first = number == 0
            lower.semilogy(*zip(*steps, strict=True), f"{colour}.", ms=4, label="each compression" * first)
            lower.semilogy(run.times[built_up], run.infidelity_estimate[built_up], colour, label="built up" * first)
        for name, style in (("total", "+"), ("integration", "-."), ("optimization", "--")) if run.exact else ():
            values = getattr(run.exact, name)
            shown = values > 1e-20  # below that is rounding
            lower.plot(
                run.times[shown], values[shown], style, color=colour if label else "k", label=name * (number == 0)
            )

    lower.set(xlabel="t", ylabel="infidelity", yscale="log")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.3), "ncols": 5, "columnspacing": 1}
    for axes, place in (*((axes, {}) for axes in upper[:1]), (lower, below)):
        if 0 < len(axes.get_legend_handles_labels()[1]) <= 24:
            axes.legend(frameon=False, fontsize="small", **place)
    if path is not None:
        image = io.BytesIO()
        figure.savefig(image, format=Path(path).suffix[1:] or "png", dpi=120)
        write_atomically(Path(path), image.getvalue())
    return figure
