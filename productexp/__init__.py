"""Product expansions of exp(Λ dt): derive and verify them, and apply them to state vectors."""

from ._catalogue import scheme, scheme_names
from ._derive import Derivation, derive
from ._errors import SolveError, StabilityError, ToleranceError
from ._evolve import Result, evolve, step
from ._scheme import Scheme
from ._times import step_counts
from ._verify import Verification, verify

__all__ = [
    "Derivation",
    "Result",
    "Scheme",
    "SolveError",
    "StabilityError",
    "ToleranceError",
    "Verification",
    "derive",
    "evolve",
    "scheme",
    "scheme_names",
    "step",
    "step_counts",
    "verify",
]
