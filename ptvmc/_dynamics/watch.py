"""Tell the user how a run is going: the progress bar, the callback, and warnings that the curve may be wrong."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator

from tqdm import tqdm

from vmcfid import Estimate

from .._errors import AccuracyWarning
from .._physics.hamiltonian import width
from .position import Position
from .results import Event, Measurement, Snapshot
from .stepper import Stepper

Callback = Callable[[Snapshot], object]

LARGE_INFIDELITY = 1e-2
_LARGE_INTEGRATION_ERROR = 1e-3
_SLOW_MIXING = 2.0
_LARGE_DRIFT = 0.02  # of the width of the spectrum of H


def _remedy(position: Position) -> str:
    if position.angle > 1.5 * position.fitted_angle:
        return "The fits are much better on their own samples than on others, so use more samples"
    return "The fits are no better on their own samples than on others, so use a larger network"


def _concerns(position: Position, measurement: Measurement) -> Iterator[tuple[str, str]]:
    t = measurement.t
    if measurement.infidelity_estimate > LARGE_INFIDELITY:
        yield (
            "infidelity",
            f"by t = {t:g} the compressions may have built up an infidelity of {measurement.infidelity_estimate:.2g}, "
            f"which the error bars do not count. {_remedy(position)}. Local observables of a large system can be "
            "right all the same",
        )
    if measurement.exact and measurement.exact.integration > _LARGE_INTEGRATION_ERROR:
        yield (
            "integration",
            f"by t = {t:g} the scheme alone is off by an infidelity of {measurement.exact.integration:.2g}. "
            "Use a smaller dt",
        )
    for name, value in measurement.expect.items():
        if value.r_hat > _SLOW_MIXING and value.error > 1e-9:  # below that it compares rounding errors
            yield (
                "mixing",
                f"at t = {t:g} the Markov chains hardly mix (R-hat of {name} is {value.r_hat:.2g}), so "
                "they may lag behind the state by more than the error bars. Use a larger sweep_size",
            )


def _drift(event: Event, measurement: Measurement, before: Estimate, stepper: Stepper) -> Iterator[tuple[str, str]]:
    drift, noise = measurement.energy.mean - before.mean, math.hypot(measurement.energy.error, before.error)
    allowed = 5 * noise + _LARGE_DRIFT * width(stepper.H.at(measurement.t)) + 1e-12 * abs(before.mean)
    if (abs(drift) if stepper.mode == "real" else drift) > allowed:
        fits_may_explain = measurement.infidelity_estimate > _LARGE_DRIFT**2
        more = f" If that does not help: {_remedy(event.position).lower()}" if fits_may_explain else ""
        yield (
            "energy",
            f"by t = {measurement.t:g} the energy has drifted by {drift:.3g} ± {noise:.1g}. Use a smaller dt.{more}",
        )


def warn_once(events: Iterable[Event], stepper: Stepper, energy: Estimate | None) -> Iterator[Event]:
    """Pass the events on, with one warning for each kind of concern. `energy` is the value to be conserved."""
    seen = set()
    for event in events:
        yield event
        concerns, energy = {}, energy if event.is_steady else None
        if event.noise_floor:
            concerns["tolerance"] = (
                f"at t = {event.position.t:g} the tolerance is below the noise of the compressions, "
                f"{event.noise_floor:.1g} a step, so the steps follow that noise instead. Shorter ones would not help: "
                "use more samples or a larger network, or a larger tolerance"
            )
        if event.stray_weight:
            concerns["stray"] = (
                f"at t = {event.position.t:g} the network has a weight of {event.stray_weight:.2g} on configurations "
                "that the Markov chains miss, and the observables leave those out. A CNN can blow up where it has no "
                "samples: use an RBM, or more samples"
            )
        if measurement := event.measurement:
            concerns |= _concerns(event.position, measurement)
            concerns |= _drift(event, measurement, energy, stepper) if energy else {}
            if energy is None or (stepper.mode == "imaginary" and measurement.energy.mean < energy.mean):
                energy = measurement.energy
        for kind in (kind for kind in concerns if kind not in seen):
            seen.add(kind)
            warnings.warn(concerns[kind], AccuracyWarning, stacklevel=5)


def with_callback(events: Iterable[Event], callback: Callback | None) -> Iterator[Event]:
    """Call back once the consumer has stored each event. StopIteration from there ends the run."""
    for event in events:
        yield event
        try:
            if callback is not None:
                callback(Snapshot._of(event))
        except StopIteration:
            return


def with_progress(events: Iterable[Event], first: float, now: float, last: float, show: bool) -> Iterator[Event]:
    """Pass the events on, under a bar with the time, the step infidelity and the time left."""
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed} gone, {remaining} left]"
    with tqdm(total=last - first, initial=now - first, desc="compiling", bar_format=layout, disable=not show) as bar:
        for event in events:
            worst = max((c.infidelity_after for c in event.compressions if c.substep >= 0), default=0.0)
            bar.set_description_str(f"t = {event.position.t:.4g}, step infidelity {worst:.1e}", refresh=False)
            if show:
                bar.n = event.position.t - first  # set, not added, so that rounding cannot pass the total
                bar.update(0)
            yield event
