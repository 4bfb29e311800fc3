"""Tell the user how a run is going: the progress bar, and warnings that the curve may be wrong."""

import math
import warnings
from collections.abc import Iterable, Iterator

from tqdm import tqdm

from vmcfid import Estimate, PauliSum

from ._results import AccuracyWarning, Measurement
from ._solver import Event

_LARGE_INFIDELITY = 1e-2
_SLOW_MIXING = 2.0
_LARGE_DRIFT = 0.02  # of the width of the spectrum of H


def _concerns(measurement: Measurement, first_energy: Estimate, H: PauliSum) -> Iterator[tuple[str, str]]:
    if measurement.infidelity_estimate > _LARGE_INFIDELITY:
        yield (
            "infidelity",
            f"by t = {measurement.t:g} the compressions may have built up an infidelity of "
            f"{measurement.infidelity_estimate:.2g}, which the error bars do not count. Local observables of "
            "a large system can still be right: compare with a larger network and more samples",
        )
    for name, value in measurement.expect.items():
        if value.r_hat > _SLOW_MIXING and value.error > 1e-9:  # below that it compares rounding errors
            yield (
                "mixing",
                f"at t = {measurement.t:g} the Markov chains hardly mix (R-hat of {name} is {value.r_hat:.2g}), so "
                "they may lag behind the state by more than the error bars. Use a larger sweep_size",
            )
    width = math.sqrt(sum(abs(value) ** 2 for string, value in H.terms.items() if string != "I"))
    drift = measurement.energy.mean - first_energy.mean
    noise = math.hypot(measurement.energy.error, first_energy.error)
    if abs(drift) > 5 * noise + _LARGE_DRIFT * width + 1e-12 * abs(first_energy.mean):
        yield (
            "energy",
            f"by t = {measurement.t:g} the energy has drifted by {drift:.3g} ± {noise:.1g}. Use a smaller dt, "
            "or a larger network if infidelity_estimate is large too",
        )


def warn_once(events: Iterable[Event], first_energy: Estimate, H: PauliSum) -> Iterator[Event]:
    """Pass the events on, with one warning for each kind of concern."""
    seen = set()
    for event in events:
        yield event
        for kind, message in _concerns(event.measurement, first_energy, H) if event.measurement else ():
            if kind not in seen:
                seen.add(kind)
                warnings.warn(message, AccuracyWarning, stacklevel=4)


def with_progress(events: Iterable[Event], first: float, now: float, last: float, show: bool) -> Iterator[Event]:
    """Pass the events on, under a bar with the time, the step infidelity and the time left."""
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed} gone, {remaining} left]"
    with tqdm(total=last - first, initial=now - first, desc="compiling", bar_format=layout, disable=not show) as bar:
        for event in events:
            worst = max((c.infidelity_after for c in event.compressions), default=0.0)
            bar.set_description_str(f"t = {event.position.t:.4g}, step infidelity {worst:.1e}", refresh=False)
            if show:
                bar.n = event.position.t - first  # set, not added, so that rounding cannot pass the total
                bar.update(0)
            yield event
