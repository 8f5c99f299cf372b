"""Records the host synchronizations of a real GPU in the format of `stand_in.StandIn`."""

import contextlib
import sys
import warnings
from pathlib import Path
from unittest import mock

import torch

_SYNC_WARNING = "called a synchronizing CUDA operation"
_IGNORED_PACKAGES = ("torch", "warnings", "_py_warnings")


def _get_package(frame):
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _get_call_site():
    frame = sys._getframe()
    while frame.f_code.co_filename == __file__ or _get_package(frame) in _IGNORED_PACKAGES:
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_code.co_name}"


class RealCuda:
    is_fake = False

    @contextlib.contextmanager
    def record_syncs(self):
        """Yields a list that receives the "file:function" of each host synchronization in the block."""
        syncs = []
        show_other_warning = warnings.showwarning

        def show_warning(message, *arguments):
            if _SYNC_WARNING in str(message):
                syncs.append(_get_call_site())
            else:
                show_other_warning(message, *arguments)

        def patch_synchronize(owner):
            """The debug mode reports only some explicit synchronizations. Each is counted exactly once."""
            original = owner.synchronize

            def synchronize(*arguments, **options):
                sync_count = len(syncs)
                original(*arguments, **options)
                syncs[sync_count:] = [_get_call_site()]

            return mock.patch.object(owner, "synchronize", synchronize)

        with contextlib.ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("always", f".*{_SYNC_WARNING}")
            warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
            warnings.showwarning = show_warning
            for owner in torch.cuda, torch.cuda.Stream, torch.cuda.Event:
                stack.enter_context(patch_synchronize(owner))
            stack.callback(torch.cuda.set_sync_debug_mode, torch.cuda.get_sync_debug_mode())
            torch.cuda.set_sync_debug_mode("warn")
            yield syncs
