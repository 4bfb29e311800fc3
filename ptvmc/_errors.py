"""The error and the warning that several folders raise."""


class AccuracyWarning(UserWarning):
    """The run goes on, but its curve may be off by more than its error bars."""


class JobError(ValueError):
    """A job, an argument or a run folder that cannot be used. The message names the cause."""
