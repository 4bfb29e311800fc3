"""The ways in which an integration can fail."""


class StabilityError(ValueError):
    """The time step is past the stability limit of the scheme."""


class SolveError(ArithmeticError):
    """A factor of an implicit scheme could not be inverted."""


class ToleranceError(ArithmeticError):
    """No usable time step reaches the tolerance."""
