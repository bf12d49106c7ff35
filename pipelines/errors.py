"""Failures that a user can act on. Each message names the cause and the fix."""


class ProbstreamError(Exception):
    """The work could not be finished. The command line exits 1."""


class UsageError(ProbstreamError):
    """The call is wrong, and no work was done. The command line exits 2."""
