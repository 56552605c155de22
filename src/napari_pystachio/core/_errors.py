"""The exceptions and warnings that the package raises on purpose."""


class InputError(ValueError):
    """A file or setting cannot be used. The message names it, the cause and the cure."""


class Cancelled(Exception):
    """The work stopped because `Progress.cancel` was called."""


class AnalysisWarning(UserWarning):
    """A number may be wrong or is missing. The message says why, and what to do."""
