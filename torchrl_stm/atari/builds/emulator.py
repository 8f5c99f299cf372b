"""A batch of consoles as tensors."""

import importlib
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from torchrl_stm.atari.builds.launch import Launch
from torchrl_stm.atari.builds.preprocessing import COLUMN_TAPS, FRAME_SIZE, ROW_TAPS, area_weights
from torchrl_stm.atari.builds.recompiler import warn_of_failure
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import machine
from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.console.beam import WIDTH
from torchrl_stm.atari.game.catalogue import load_game
from torchrl_stm.atari.game.palette import grey_palette, rgb_palette
from torchrl_stm.kernels.arrays import Array, to_array, to_tensor

_INKS = {"grayscale": table.GREY_INK, "rgb": table.COLOUR_INK, "ram": 0}
_REFUSALS = {
    machine.BAD_STATE: "is damaged or belongs to another game",
    machine.BAD_COMMAND: "was given an action that does not exist",
}


class Advance(NamedTuple):
    """One row a command, and one of `frames` for each that was drawn."""

    states: Tensor  # uint8 [N, STATE_BYTES]
    frames: Tensor  # uint8 [N, 84, 84]; no rows unless the emulator draws in grey
    reward: Tensor  # int32 [N]
    frames_run: Tensor  # int32 [N]
    ended: Tensor  # bool [N]


def state_word(states: Tensor, offset: int) -> Tensor:
    """int32 [N]: a view of one word of each state row."""
    return states.view(torch.int32)[:, offset // 4]


def state_ram(states: Tensor) -> Tensor:
    return states.narrow_copy(1, at.RAM, 128)


def hold(actions: Tensor, frames: Tensor | int) -> Tensor:
    """The commands that hold each of ale-py's `actions` for some frames."""
    commands = actions.new_zeros((len(actions), machine.COMMAND_WORDS), dtype=torch.int32)
    words = to_array(commands)
    words[:, machine.ACTION] = to_array(actions)
    words[:, machine.FRAMES] = to_array(frames) if isinstance(frames, Tensor) else frames
    return commands


class Emulator:
    """Runs one game on one build. It keeps no state: consoles and screens belong to the caller."""

    def __init__(
        self, name: str, obs_type: str, backend: str = "numba", device: torch.device | str = "cpu"
    ) -> None:
        self.name, self.obs_type, self.backend, self.device = name, obs_type, backend, torch.device(device)
        self.game = load_game(name)
        hardware = self.game.hardware
        self.height = hardware.height
        self.rom = self.tensor(self.game.rom)
        self._rows = self.tensor(area_weights(self.height, ROW_TAPS))
        self._columns = self.tensor(area_weights(WIDTH, COLUMN_TAPS))
        self._rgb = self.tensor(rgb_palette(hardware.is_pal))
        self._ink = grey_palette(hardware.is_pal) if obs_type == "grayscale" else np.arange(256, dtype="u1")
        self._recompiles = backend == "numba" and not numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        self._code: Any = None  # the game's `Recompiled`, from the first launch on
        self._linked = self.game.rom, self.rom
        self.launch = importlib.import_module(f"{__package__}.{backend}_console").launch

    def __reduce__(self) -> tuple[Any, ...]:
        # Rebuilt from its name, so that no pickle holds a ROM.
        return type(self), (self.name, self.obs_type, self.backend, self.device)

    @property
    def scratch_bytes(self) -> int:
        """The GPU memory that a console draws on in a tree's step. On a CPU, a thread's consoles share it."""
        return machine.BUFFERS * self.height * WIDTH * (self.device.type != "cpu" and self.obs_type != "ram")

    def get_path_bytes(self, steps: int, drawn: int) -> int:
        """The memory that a rollout allocates for a path of `steps` steps, of which `drawn` are observed."""
        screen_bytes = machine.BUFFERS * self.height * WIDTH
        observation_bytes = {
            "grayscale": self.scratch_bytes + FRAME_SIZE**2,
            "rgb": 2 * screen_bytes,
            "ram": 128,
        }
        step_bytes = at.STATE_BYTES + 4 * machine.COMMAND_WORDS + machine.RESULT_BYTES
        return steps * step_bytes + drawn * observation_bytes[self.obs_type]

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self.device)

    def screen_from(self, colours: np.ndarray) -> Tensor:
        """A screen of colour numbers, as this emulator would have drawn it."""
        return self.tensor(self._ink[colours])

    def rgb(self, screens: Tensor) -> Tensor:
        """uint8 [N, H, 160, 3]: the newest pictures of screens that were drawn in colour."""
        return torch.nn.functional.embedding(screens[:, machine.NEWER].int(), self._rgb)

    def prepare(
        self,
        states: Tensor,
        commands: Tensor,
        screens: Tensor,
        *,
        keep_screens: bool = True,
        pool: bool = True,
        drawn: int = 1,
        stop_at_lost_life: bool = False,
        limit: int = machine.FRAME_INSTRUCTIONS,
        steps: int = 1,
        lanes: int | None = None,
        recent: Any = None,
    ) -> Launch:
        """Checks the arguments and allocates the outputs. `Launch` explains the options."""
        count = states.shape[0]
        self._check("states", states, torch.uint8, (count, at.STATE_BYTES))
        self._check("commands", commands, torch.int32, (count * steps, machine.COMMAND_WORDS))
        screen_count = count * drawn if keep_screens else 1
        self._check("screens", screens, torch.uint8, (screen_count, machine.BUFFERS, self.height, WIDTH))
        return Launch(
            sources=states,
            states=states.new_empty((count * steps, at.STATE_BYTES)),
            rom=self.rom,
            commands=commands,
            results=commands.new_zeros((count * steps, machine.RESULT_BYTES // 4)),
            screens=screens,
            keep_screens=keep_screens,
            frames=states.new_empty((count * drawn * (self.obs_type == "grayscale"), FRAME_SIZE, FRAME_SIZE)),
            rows=self._rows,
            columns=self._columns,
            ink=_INKS[self.obs_type] if drawn else 0,
            pool=pool,
            stop_at_lost_life=int(stop_at_lost_life),
            limit=limit,
            steps=steps,
            drawn=drawn,
            lanes=lanes,
            recent=recent,
        )

    def advance(self, states: Tensor, commands: Tensor, screens: Tensor, **options: Any) -> Advance:
        """Runs each console's commands. It draws into `screens`, and leaves `states` as it is."""
        code = self._machine_code()
        job = self.prepare(states, commands, screens, **options)
        if states.shape[0]:
            self.launch(job)
        reward, frames_run, ended, _, refused = to_array(job.results).T
        self._check_accepted(refused)
        if code is not None and len(frames_run):
            code.note(states.numpy(), sum(frames_run.tolist()))
        return Advance(job.states, job.frames, *map(to_tensor, (reward, frames_run, ended != 0)))

    def recompile(self) -> None:
        """Compiles the game for the CPU now, for the play so far. Otherwise that is done beside play."""
        if (code := self._machine_code()) is not None:
            code.build()
            self._machine_code()

    def _machine_code(self) -> Any:
        """Brings `rom` up to date with the game's `Recompiled`, and returns that if there is one."""
        if self._code is None and self._recompiles:
            try:  # Importing it loads the CPU build.
                library = importlib.import_module(f"{__package__}.recompiler.library")
            except Exception as error:
                self._recompiles = False
                return warn_of_failure(self.name, error)
            self._code = library.recompiled(self.game)
        if self._code is None or self.rom is not self._linked[1]:  # Another cartridge was put in.
            return None
        if (rom := self._code.rom) is not self._linked[0]:
            self.rom = torch.from_numpy(rom)
            self._linked = rom, self.rom
        return self._code

    def check_game(self, states: Tensor) -> None:
        if (state_word(states, at.GAME_TAG) != self.game.hardware.tag).any():
            raise ValueError(f"These consoles are not running {self.name}.")

    def _check(self, name: str, tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> None:
        found = tensor.dtype, tensor.shape, tensor.device, tensor.is_contiguous()
        if found != (dtype, shape, self.rom.device, True):
            raise ValueError(
                f"{name} must be contiguous {dtype} {list(shape)} on {self.rom.device}, "
                f"not {tensor.dtype} {list(tensor.shape)} on {tensor.device}."
            )

    def _check_accepted(self, refused: Array) -> None:
        if isinstance(refused, Tensor):  # reading the result would stall the GPU
            torch._assert_async(~refused.any(), f"A console {' or '.join(_REFUSALS.values())}.")
        elif len(rows := refused.nonzero()[0]):  # `any` takes several times as long to start
            row = int(rows[0])
            raise ValueError(f"Console {row} of {self.name} {_REFUSALS[int(refused[row])]}.")
