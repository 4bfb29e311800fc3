"""Rules that set the damping λ from ρ, the gain of a step over the gain that the quadratic model promised."""

from dataclasses import dataclass

from .._states.checks import check_fraction, check_positive


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt:
    """λ × 3/2 if ρ ≤ ¼, and λ × 2/3 if ρ > ¾. A step that raises the infidelity is taken again."""

    initial: float = 1e-3

    def __post_init__(self) -> None:
        check_positive("initial", self.initial)

    def accepts(self, ratio: float) -> bool:
        return ratio >= 0

    def multiplier(self, ratio: float, previous: float) -> float:
        return 3 / 2 if ratio <= 1 / 4 else 2 / 3 if ratio > 3 / 4 else 1.0


@dataclass(frozen=True, kw_only=True)
class PIControl:
    """The controller of Gravina, Savona and Vicentini: λ × E(ρ)^0.9 / E(previous ρ)^0.1, with E = 1 + target − ρ.

    Attributes:
        initial: The first λ.
        target: The ρ to steer to.
        limits: The range of the multiplier.
        accepted: A step with ρ outside this range is taken again.
    """

    initial: float = 1e-3
    target: float = 0.9
    limits: tuple[float, float] = (0.5, 2.0)
    accepted: tuple[float, float] = (0.1, 3.0)

    def __post_init__(self) -> None:
        check_positive("initial", self.initial)
        check_fraction("target", self.target)
        if not (0 < self.limits[0] < 1 < self.limits[1] and self.accepted[0] < self.target < self.accepted[1]):
            raise ValueError(
                f"limits must lie around 1 and accepted around target, got {self.limits} and {self.accepted}"
            )

    def accepts(self, ratio: float) -> bool:
        return self.accepted[0] <= ratio <= self.accepted[1]

    def multiplier(self, ratio: float, previous: float) -> float:
        if not self.accepts(ratio):  # a ρ that is too large also means that the model is wrong
            return self.limits[1]
        # E turns negative inside the accepted range, where it has no fractional power.
        now, before = (max(1 + self.target - value, 0.01) for value in (ratio, previous))
        return min(max(now**0.9 / before**0.1, self.limits[0]), self.limits[1])
