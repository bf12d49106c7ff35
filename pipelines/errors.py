"""Failures that a user can act on. Each message names the cause and the fix."""

from collections.abc import Iterator
from contextlib import contextmanager


class ProbstreamError(Exception):
    """The work could not be finished. The command line exits 1."""

    remedy: str | None = None
    """A command that would work, quoted for a shell."""


class UsageError(ProbstreamError):
    """The call is wrong, and no work was done. The command line exits 2."""


class InvalidOption(UsageError, ValueError, TypeError):
    """An option is unknown, or has a value that it cannot take.

    It is also the two built-in errors that Python code expects of a wrong argument.
    """


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turns a full disk and the like into our own error."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ProbstreamError(f"cannot write {name}: {error.strerror or error}") from error
