"""Tells the user why nothing moves while code is compiled."""

import sys
from contextlib import AbstractContextManager

from numba.core import event
from tqdm import tqdm


class _SaysOnce(event.Listener):
    _said = False

    def on_start(self, _: event.Event) -> None:
        if not self._said:
            self._said = True
            tqdm.write(
                "Compiling, for up to a minute. Later runs load the result from disk.", file=sys.stderr
            )

    def on_end(self, _: event.Event) -> None:
        pass


def announce_compiling() -> AbstractContextManager[object]:
    """Inside, Numba's first piece of work is announced as it starts."""
    # It runs its passes only when its cache misses. Its "numba:compile" event would overlook C callbacks.
    return event.install_listener("numba:run_pass", _SaysOnce())
