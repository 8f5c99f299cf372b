"""The table of games."""

import functools
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from importlib import resources

PAPER_GAMES = (
    "Asteroids",
    "Breakout",
    "Gopher",
    "Krull",
    "KungFuMaster",
    "NameThisGame",
    "Phoenix",
    "VideoPinball",
)


@dataclass(frozen=True, eq=False)
class Game:
    """One entry of `games.toml`, which explains the fields."""

    rom_id: str
    rules: dict[str, str]
    saved: str
    controller: str = "left joystick"
    paddle_max: int = 790_196
    hmove_blanks: bool = True
    warm_reset: bool = False
    retained_ram: Sequence[int] = range(0x80, 0x100)
    lives_at_end: int = 0

    @property
    def has_paddles(self) -> bool:
        return "paddles" in self.controller


def _game(rom_id: str, entry: dict) -> Game:
    settings = {field.name: entry.pop(field.name) for field in fields(Game) if field.name in entry}
    lives = entry.setdefault("lives", "0")
    entry.setdefault("reward", "score - last.score")
    settings.setdefault("saved", "reward score over" + ("" if lives.isdigit() else " lives"))
    return Game(rom_id, entry, **settings)


def gymnasium_name(rom_id: str) -> str:
    return rom_id.title().replace("_", "")


@functools.cache
def games() -> dict[str, Game]:
    """Every playable game, by its name in Gymnasium."""
    entries = tomllib.loads(resources.files(__package__).joinpath("games.toml").read_text("utf-8"))
    return {gymnasium_name(rom_id): _game(rom_id, entry) for rom_id, entry in entries.items()}
