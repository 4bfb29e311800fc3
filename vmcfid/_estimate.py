"""Monte Carlo means with their error bars."""

import warnings
from dataclasses import dataclass

import numpy as np

from ._samplers import Samples


class SamplingWarning(UserWarning):
    """The samples cannot support an honest error bar."""


@dataclass(frozen=True)
class Estimate:
    """A mean and its standard error."""

    mean: float
    error: float

    def __str__(self) -> str:
        return f"{self.mean:.6g} ± {self.error:.2g}"


def chain_sums(influence: np.ndarray, samples: Samples) -> np.ndarray:
    """Each chain's first-order share in the error of an estimate, given each sample's."""
    if samples.chains is None:
        return np.zeros(2)
    return influence.reshape(len(samples.chains), -1).sum(axis=1)


def standard_error(shares: np.ndarray) -> float:
    """Chains are independent, so the spread of their shares counts all autocorrelation within them."""
    return float(np.sqrt(len(shares) * np.var(shares, ddof=1)))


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
