"""What the two builds of the console are called with."""

from typing import Any, NamedTuple

from torch import Tensor


class Launch(NamedTuple):
    """Contiguous tensors on the build's device. `console.machine` explains commands and results.

    Each of `N` consoles runs `T` commands, and draws the last `D`. A console's rows lie together. It stops
    after a command whose result has ended, and its later rows mean nothing.
    """

    sources: Tensor  # uint8 [N, STATE_BYTES]
    states: Tensor  # out, uint8 [N * T, STATE_BYTES]
    rom: Tensor  # int32 [ROM_WORDS]
    commands: Tensor  # int32 [N * T, COMMAND_WORDS]
    results: Tensor  # out, zeroed, int32 [N * T, RESULT_BYTES / 4]
    screens: Tensor  # uint8 [N * D, BUFFERS, H, 160]
    keep_screens: bool  # if not, `screens` is one row that every command starts from and none changes
    frames: Tensor  # out, uint8 [N * D, 84, 84], or no rows to skip preprocessing
    rows: Tensor  # see `preprocessing.area_weights`
    columns: Tensor
    ink: int  # `rom_layout.GREY_INK` or `COLOUR_INK`, or 0 to draw nothing
    pool: bool  # a frame is the maximum of the last two pictures
    stop_at_lost_life: int
    limit: int  # instructions a frame
    steps: int  # T
    drawn: int  # D
    lanes: int | None  # overrides `triton_console.choose_lanes`, on a GPU that supports the lane kernel
    recent: Any  # `numba_recent.RecentSteps` or `None`. A command that is found there runs no frames
