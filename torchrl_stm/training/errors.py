"""Errors that the user can fix, and how a command shows them."""

import contextlib
import sys
from collections.abc import Iterator


class UsageError(ValueError):
    """A setting or a file is not what it has to be. The message says which."""


class TrainingError(RuntimeError):
    """A run cannot go on. Its checkpoints are untouched."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after its checkpoint was written."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


def tell(message: str) -> None:
    """Write a line for the user, leaving standard output to results."""
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def short_errors() -> Iterator[None]:
    """Exit with a message in place of a traceback, unless the error is a fault of this package."""
    try:
        yield
    except (UsageError, TrainingError, OSError) as error:
        tell(f"error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except Interrupted as stop:
        sys.exit(128 + stop.signal_number)
    except KeyboardInterrupt:
        tell("interrupted")
        sys.exit(130)
