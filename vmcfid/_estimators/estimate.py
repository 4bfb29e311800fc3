"""Monte Carlo means with their error bars."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._sampling.samplers import Samples


class SamplingWarning(UserWarning):
    """The samples cannot support an honest error bar."""


@dataclass(frozen=True)
class Estimate:
    """A mean and its standard error.

    Attributes:
        r_hat: The spread between chains over that within them. Well above 1, the chains are slow to mix.
            NaN where there are no chains of several samples.
        effective_samples: The number of independent samples that would give the same error.
    """

    mean: float
    error: float
    r_hat: float = field(default=math.nan, compare=False, kw_only=True)
    effective_samples: float = field(default=math.nan, compare=False, kw_only=True)

    @property
    def signal_to_noise(self) -> float:
        """|mean|/error."""
        return abs(self.mean) / self.error if self.error else math.inf

    def __str__(self) -> str:
        return f"{self.mean:.6g} ± {self.error:.2g}"


def by_chain(influence: np.ndarray, samples: Samples) -> np.ndarray | None:
    """Each sample's first-order share in the error of an estimate, as (chains, samples). None if exact."""
    return None if samples.chains is None else influence.reshape(len(samples.chains), -1)


def estimate(mean: float, influences: Sequence[np.ndarray | None], floor: float = 0.0) -> Estimate:
    """From independent sets of samples. The spread between chains counts all autocorrelation within them."""
    sets = [influence for influence in influences if influence is not None]
    if not sets:
        return Estimate(mean, 0.0, effective_samples=math.inf)
    variance = sum(len(shares) * np.var(shares.sum(axis=1), ddof=1) for shares in sets)
    if_independent = sum(shares.size * np.var(shares, ddof=1) for shares in sets)
    effective = float(sets[0].size * (min(if_independent / variance, 1e6) if variance else 1))
    r_hat = float(np.max([_r_hat(shares) for shares in sets]))
    return Estimate(mean, max(math.sqrt(variance), floor), r_hat=r_hat, effective_samples=effective)


def _r_hat(shares: np.ndarray) -> float:
    count = shares.shape[1]
    if count == 1:
        return math.nan
    within, between = np.var(shares, axis=1, ddof=1).mean(), np.var(shares.mean(axis=1), ddof=1)
    if within == 0:
        return math.inf if between else 1.0
    return math.sqrt((count - 1) / count + between / within)


def stuck_error(samples: Samples) -> float:
    """Zero, unless all chains sit on one configuration: then warn, and return the weight they may miss."""
    if samples.chains is None or np.any(samples.chains != samples.chains[0]):
        return 0.0
    warnings.warn(
        "all Markov chains ended on one configuration: the state is nearly a basis state, or the chains are "
        "stuck. The error bar is a bound from the number of chains",
        SamplingWarning,
        stacklevel=4,
    )
    return 1 / len(samples.chains)
