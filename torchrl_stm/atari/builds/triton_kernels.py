"""The console and its preprocessing, compiled for GPUs."""

import contextlib
from typing import Any

import torch
import triton
import triton.language as tl

from torchrl_stm.atari.builds import preprocessing
from torchrl_stm.atari.builds.digest import source_digest
from torchrl_stm.atari.builds.launch import Launch
from torchrl_stm.atari.builds.triton_lane_processor import advance as advance_lane
from torchrl_stm.atari.builds.triton_lane_processor import get_lane
from torchrl_stm.atari.builds.triton_warp_processor import advance as advance_warp
from torchrl_stm.atari.console import beam, layout, machine
from torchrl_stm.kernels.triton_cache import checked

SOURCE_DIGEST = tl.constexpr(source_digest("triton"))
STATE_BYTES = tl.constexpr(layout.STATE_BYTES)
COMMAND_WORDS = tl.constexpr(machine.COMMAND_WORDS)
RESULT_BYTES = tl.constexpr(machine.RESULT_BYTES)
ENDED = tl.constexpr(machine.ENDED)
PREVIOUS_PICTURE = tl.constexpr(machine.PREVIOUS_PICTURE)
BUFFERS = tl.constexpr(machine.BUFFERS)
WIDTH = tl.constexpr(beam.WIDTH)
FRAME_SIZE = tl.constexpr(preprocessing.FRAME_SIZE)
ROW_TAPS = tl.constexpr(preprocessing.ROW_TAPS)
COLUMN_TAPS = tl.constexpr(preprocessing.COLUMN_TAPS)
PIXEL_BLOCK = tl.constexpr(1024)


_SCALARS = ["height", "ink", "stop_at_lost_life", "limit", "steps", "drawn"]


@triton.jit
def _run_commands(
    advance: tl.constexpr, i: tl.tensor, sources: tl.tensor, states: tl.tensor, rom: tl.tensor,
    commands: tl.tensor, results: tl.tensor, screens: tl.tensor, height: tl.tensor, ink: tl.tensor,
    stop_at_lost_life: tl.tensor, limit: tl.tensor, steps: tl.tensor, drawn: tl.tensor,
) -> None:  # fmt: skip
    """Runs the commands of console `i`."""
    tl.static_assert(SOURCE_DIGEST != "")  # naming it makes it part of the cache key
    source = sources + i * STATE_BYTES
    left = steps
    while left > 0:
        row, picture = (i + 1) * steps - left, (i + 1) * drawn - tl.minimum(left, drawn)
        state, result = states + row * STATE_BYTES, results + row * RESULT_BYTES
        advance(
            source, state, rom, screens + picture * height * (BUFFERS * WIDTH),
            commands + row * COMMAND_WORDS, result, tl.where(left <= drawn, ink, 0),
            stop_at_lost_life, limit,
        )  # fmt: skip
        source = state
        left = tl.where(tl.load(result + ENDED) != 0, 0, left - 1)


@checked
@triton.jit(do_not_specialize=_SCALARS)
def warp_kernel(
    sources: tl.tensor, states: tl.tensor, rom: tl.tensor, commands: tl.tensor, results: tl.tensor,
    screens: tl.tensor, height: tl.int32, ink: tl.int32, stop_at_lost_life: tl.int32,
    limit: tl.int32, steps: tl.int32, drawn: tl.int32,
) -> None:  # fmt: skip
    _run_commands(
        advance_warp, tl.program_id(0).to(tl.int64), sources, states, rom, commands, results, screens, height,
        ink, stop_at_lost_life, limit, steps, drawn,
    )  # fmt: skip


@checked
@triton.jit(do_not_specialize=[*_SCALARS, "count", "lanes"])
def lane_kernel(
    sources: tl.tensor, states: tl.tensor, rom: tl.tensor, commands: tl.tensor, results: tl.tensor,
    screens: tl.tensor, height: tl.int32, ink: tl.int32, stop_at_lost_life: tl.int32,
    limit: tl.int32, steps: tl.int32, drawn: tl.int32, count: tl.int32, lanes: tl.int32,
) -> None:  # fmt: skip
    """Each warp runs `lanes` of the `count` consoles."""
    lane = get_lane()
    i = tl.program_id(0).to(tl.int64) * lanes + lane
    if (lane < lanes) & (i < count):
        _run_commands(
            advance_lane, i, sources, states, rom, commands, results, screens, height, ink,
            stop_at_lost_life, limit, steps, drawn,
        )  # fmt: skip


@checked
@triton.jit(do_not_specialize=["height", "pool"])
def shrink_kernel(
    screens: tl.tensor, results: tl.tensor, rows: tl.tensor, columns: tl.tensor, frames: tl.tensor,
    height: tl.int32, pool: tl.int32,
) -> None:  # fmt: skip
    """The maximum of two pictures, resized by area. See `preprocessing` for the weights."""
    i = tl.program_id(0).to(tl.int64)
    pixel = tl.program_id(1) * PIXEL_BLOCK + tl.arange(0, PIXEL_BLOCK)
    inside = pixel < FRAME_SIZE * FRAME_SIZE
    row = rows + tl.where(inside, pixel // FRAME_SIZE, 0) * (1 + ROW_TAPS)
    column = columns + pixel % FRAME_SIZE * (1 + COLUMN_TAPS)
    size = height * WIDTH
    corner = screens + i * size * BUFFERS + tl.load(row) * WIDTH + tl.load(column)
    other = pool * size * tl.load(results + i * RESULT_BYTES + PREVIOUS_PICTURE).to(tl.int32)

    area = tl.zeros([PIXEL_BLOCK], tl.int32) + size // 2
    for y in tl.static_range(ROW_TAPS):
        for x in tl.static_range(COLUMN_TAPS):
            weight = tl.load(row + 1 + y) * tl.load(column + 1 + x)
            newer = tl.load(corner + (y * WIDTH + x), mask=weight != 0, other=0).to(tl.int32)
            older = tl.load(corner + other + (y * WIDTH + x), mask=weight != 0, other=0).to(tl.int32)
            area += weight * tl.maximum(newer, older)
    tl.store(frames + i * (FRAME_SIZE * FRAME_SIZE) + pixel, (area // size).to(tl.uint8), mask=inside)


def select_device(job: Launch) -> contextlib.AbstractContextManager[Any]:
    return torch.cuda.device(job.rom.device) if job.rom.is_cuda else contextlib.nullcontext()


def launch_with_lanes(job: Launch, lanes: int) -> None:
    """Runs `lanes` consoles for each warp in the lane kernel, or with 0 the warp kernel."""
    count, height = len(job.sources), job.screens.shape[2] if job.ink else 0
    pictures = count * job.drawn
    screens = job.screens if job.keep_screens or not job.ink else job.screens.repeat(pictures, 1, 1, 1)
    results = job.results.view(torch.uint8)
    with select_device(job):
        arguments = (
            job.sources, job.states, job.rom, job.commands, results, screens, height, job.ink,
            job.stop_at_lost_life, job.limit, job.steps, job.drawn,
        )  # fmt: skip
        if lanes:
            lane_kernel[(triton.cdiv(count, lanes),)](*arguments, count, lanes, num_warps=1)
        else:
            warp_kernel[(count,)](*arguments, num_warps=1)
        if len(job.frames):
            results = results.view(count, job.steps, -1)[:, -job.drawn :].contiguous()
            blocks = triton.cdiv(preprocessing.FRAME_SIZE**2, PIXEL_BLOCK.value)
            shrink_kernel[(pictures, blocks)](
                screens, results, job.rows, job.columns, job.frames, height, int(job.pool)
            )
