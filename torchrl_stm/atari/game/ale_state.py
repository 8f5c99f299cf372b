"""Reads ale-py's serialised state, and turns it into a state row.

The format is private to ale-py. It is a run of 32-bit words and length-prefixed strings, in named
sections, and the size of every section is checked, so an unknown layout fails instead of misreading.
"""

from dataclasses import dataclass

import ale_py
import numpy as np

from torchrl_stm.atari.console import dpc, machine, referee
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.console.beam import LINE_CLOCKS, LINE_CYCLES
from torchrl_stm.atari.console.primitives import store, store_word
from torchrl_stm.atari.game.games import Game
from torchrl_stm.atari.game.rules import compile_rules

_BOOLEANS = {0xFAB1FAB2 - (1 << 32): 1, 0xBAD1BAD2 - (1 << 32): 0}
_PROCESSOR = "a x y stack_pointer _ pc n v _ d i not_z c status"
_TIMER = "start shift set_cycle acknowledged_cycle acknowledged port_direction _"
_TIA = """
    frame_clock first_clock last_clock drawn_clock _ last_frame_lines _ vsync_clock _ _ VBLANK NUSIZ0 NUSIZ1
    COLUP0 COLUP1 COLUPF COLUBK CTRLPF _ REFP0 REFP1 playfield GRP0 GRP1 OLD_GRP0 OLD_GRP1 ENAM0 ENAM1 ENABL
    OLD_ENABL HMP0 HMP1 HMM0 HMM1 HMBL VDELP0 VDELP1 VDELBL RESMP0 RESMP1 collisions p0 p1 m0 m1 ball _ _
    hmove_clock LEFT_EDGE_BLANK starfield star_phase _ release_cycle
"""
_CARTRIDGE_WORDS = {"2K": 0, "4K": 0, "FE": 0, "F8": 1, "F6": 1, "F8SC": 130, "F6SC": 130, "E0": 5, "DPC": 44}
# The registers that are copied as they are: (shift, mask).
_PLAIN_REGISTERS = {
    "VBLANK": (0, 0x82),
    "NUSIZ0 NUSIZ1 CTRLPF": (0, 0x37),
    "COLUP0 COLUP1 COLUPF COLUBK": (0, 0xFE),
    "REFP0 REFP1": (3, 0xFF),
    "GRP0 GRP1 OLD_GRP0 OLD_GRP1 VDELP0 VDELP1 VDELBL LEFT_EDGE_BLANK": (0, 0xFF),
    "ENAM0 ENAM1 ENABL OLD_ENABL RESMP0 RESMP1": (1, 0xFF),
    "HMP0 HMP1 HMM0 HMM1 HMBL": (4, 0xFF),
}
_COLLISION_BITS = (1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 13, 15, 14)  # ours, for each of ale-py's
_STOPPED, _JAMMED = 1, 2


class UnknownStateLayoutError(RuntimeError):
    def __init__(self, detail: str) -> None:
        super().__init__(
            f"ale-py {ale_py.__version__} stores its state in a layout that torchrl_stm does not know "
            f"({detail}). Install ale-py 0.12.1."
        )


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.position = 0

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.data) - self.position:
            raise UnknownStateLayoutError(f"no {size} bytes at offset {self.position}")
        self.position += size
        return self.data[self.position - size : self.position]

    def words(self, count: int) -> list[int]:
        return [_BOOLEANS.get(word, word) for word in np.frombuffer(self.take(4 * count), "<i4").tolist()]

    def comes_to_a_flag(self) -> bool:
        return (
            int.from_bytes(self.data[self.position : self.position + 4], "little", signed=True) in _BOOLEANS
        )

    def fields(self, names: str) -> dict[str, int]:
        return dict(zip(names.split(), self.words(len(names.split())), strict=True))

    def text(self) -> str:
        return self.take(self.words(1)[0]).decode("latin-1")

    def section(self, name: str) -> None:
        if self.text() != name:
            raise UnknownStateLayoutError(f"no section {name!r} where expected")


@dataclass(frozen=True)
class AleSnapshot:
    """The fields of one `ALEState`."""

    episode: dict[str, int]
    md5: str
    cycle: int
    processor: dict[str, int]
    ram: list[int]
    timer: dict[str, int]
    tia: dict[str, int]
    cartridge: str
    cartridge_words: list[int]
    saved: dict[str, int]

    @property
    def first_line(self) -> int:
        return (self.tia["first_clock"] - self.tia["frame_clock"]) // LINE_CLOCKS


def clear_ram(serialized: bytes) -> bytes:
    """A serialized `ALEState` with all of its RAM set to 0."""
    start = serialized.index(b"M6532") + len("M6532") + 4  # after the section's name and the RAM's size
    return serialized[:start] + bytes(4 * 128) + serialized[start + 4 * 128 :]


def parse_state(state: ale_py.ALEState, game: Game) -> AleSnapshot:
    outer = _Reader(state.serialize())
    episode = outer.fields("paddle _ _ _ mode difficulty size")
    reader = _Reader(outer.take(episode["size"]))
    md5 = reader.text()
    reader.section("System")
    (cycle,) = reader.words(1)
    reader.text()  # the random stream that starts the timer
    reader.section("M6502Low")
    processor = reader.fields(_PROCESSOR)
    reader.section("M6532")
    ram = reader.words(129)[1:]
    timer = reader.fields(_TIMER)
    reader.section("TIA")
    tia = reader.fields(_TIA)
    if reader.comes_to_a_flag():  # after 0.12.1: whether a frame is under way, which the processor also tells
        reader.words(1)
    reader.section("TIASound")
    reader.words(7)
    cartridge = reader.text().removeprefix("Cartridge")
    if cartridge not in _CARTRIDGE_WORDS:
        raise UnknownStateLayoutError(f"cartridge type {cartridge!r}")
    cartridge_words = reader.words(_CARTRIDGE_WORDS[cartridge])
    saved = reader.fields(game.saved)
    if reader.words(1) == [1]:
        reader.text()  # the random stream of sticky actions
    if reader.position != len(reader.data):
        raise UnknownStateLayoutError(f"{len(reader.data) - reader.position} bytes left over")
    return AleSnapshot(episode, md5, cycle, processor, ram, timer, tia, cartridge, cartridge_words, saved)


def _import_processor(row: np.ndarray, registers: dict[str, int]) -> None:
    row[at.A : at.STATUS] = [registers[name] for name in ("a", "x", "y", "stack_pointer")]
    flags = zip(("n", "v", "d", "i", "not_z", "c"), (0x80, 0x40, 8, 4, 2, 1), strict=True)
    row[at.STATUS] = sum(registers[name] * bit for name, bit in flags) ^ 0x32
    row[at.JAMMED] = bool(registers["status"] & _JAMMED)
    store_word(row, at.PC, registers["pc"])


def _import_timer(row: np.ndarray, timer: dict[str, int], origin: int) -> None:
    row[at.TIMER_START], row[at.TIMER_SHIFT] = timer["start"], timer["shift"]
    row[at.TIMER_ACKNOWLEDGED], row[at.PORT_DIRECTION] = timer["acknowledged"], timer["port_direction"]
    lag = timer["acknowledged_cycle"] - timer["set_cycle"] - (timer["start"] << timer["shift"])
    store(row, at.TIMER_LAG, lag * timer["acknowledged"])
    store_word(row, at.TIMER_CYCLE, timer["set_cycle"] - origin)


def _import_tia(row: np.ndarray, tia: dict[str, int], origin: int) -> None:
    for names, (shift, mask) in _PLAIN_REGISTERS.items():
        for name in names.split():
            row[getattr(at, name)] = tia[name] << shift & mask
    row[at.PF0 : at.PF2 + 1] = [(tia["playfield"] << 4 >> shift) & 0xFF for shift in (0, 8, 16)]
    row[at.POSITIONS : at.POSITIONS + 5] = [tia[name] for name in ("p0", "p1", "m0", "m1", "ball")]
    row[at.MIRRORED] = tia["CTRLPF"] & 1
    if tia["starfield"]:
        row[at.STARFIELD], row[at.STAR_SHAPE] = 4 + tia["star_phase"], tia["star_phase"] % 3
    collisions = sum((tia["collisions"] >> bit & 1) << ours for bit, ours in enumerate(_COLLISION_BITS))
    store_word(row, at.COLLISIONS, collisions)
    store_word(row, at.DRAWN_CLOCK, max(tia["drawn_clock"], tia["first_clock"]) - 3 * origin)
    store_word(row, at.HMOVE_CYCLE, min(tia["hmove_clock"] // 3 - origin, at.LAST_CYCLE))
    store_word(row, at.VSYNC_CYCLE, min(tia["vsync_clock"] // 3 - origin, at.NEVER))


def _import_dpc(row: np.ndarray, words: list[int], origin: int) -> None:
    tops, bottoms, counters, flags = (words[2 + 9 * index : 10 + 9 * index] for index in range(4))
    row[dpc.TOPS : dpc.COUNTERS] = tops + bottoms + flags + [0] * dpc.FIRST_VOICE + words[38:41]
    row[dpc.COUNTERS : dpc.RANDOM].view(np.int32)[:] = counters
    row[dpc.RANDOM] = words[41]
    store_word(row, at.MUSIC_CYCLE, words[42] - origin)
    store_word(row, dpc.OSCILLATOR_PHASE, round(words[43] * 1e-8 * dpc.OSCILLATOR_CYCLES))


def _import_cartridge(row: np.ndarray, kind: str, words: list[int], origin: int) -> None:
    pages = np.array(words[1:]) if kind == "E0" else np.arange(4) + 4 * (words[0] if words else 0)
    row[at.PAGES + 12 : at.PAGES + 16] = 1 + pages
    row[at.PAGES + 4 : at.PAGES + 8] = 1 + pages + (4 if kind == "FE" else 0)
    store_word(row, at.MUSIC_CYCLE, at.NEVER)
    if kind.endswith("SC"):
        row[at.CARTRIDGE_RAM : at.CARTRIDGE_RAM + 128] = words[2:]
    elif kind == "DPC":
        _import_dpc(row, words, origin)


def _import_variables(row: np.ndarray, snapshot: AleSnapshot, game: Game, rom: np.ndarray) -> None:
    """Takes the variables that ale-py saves, and works the others out from RAM."""
    offsets = compile_rules(game).variables
    saved = {offsets[name]: value for name, value in snapshot.saved.items() if name in offsets}
    store_word(row, at.MODE, snapshot.episode["mode"])
    for offset, value in saved.items():
        store_word(row, offset, value)
    referee.apply_rules(row, rom)
    if snapshot.saved.get("over"):
        saved[at.LIVES] = game.lives_at_end
    for offset, value in saved.items():
        store_word(row, offset, value)


def state_row(snapshot: AleSnapshot, game: Game, rom: np.ndarray) -> np.ndarray:
    """uint8 [STATE_BYTES]: the console that `snapshot` describes.

    ale-py does not save two things that it latches for a scanline: the playfield's reflection and a
    player's hidden first copy. They are taken at rest, and can matter only to the next frame's first line.
    """
    row = np.zeros(at.STATE_BYTES, np.uint8)
    origin = snapshot.tia["frame_clock"] // 3
    store_word(row, at.GAME_TAG, int(rom[table.TAG]))
    store_word(row, at.CYCLE, snapshot.cycle - origin)
    row[at.RAM : at.RAM + 128] = snapshot.ram
    row[at.SWITCHES] = 0x3F | snapshot.episode["difficulty"] << 6
    _import_processor(row, snapshot.processor)
    _import_timer(row, snapshot.timer, origin)
    _import_tia(row, snapshot.tia, origin)
    _import_cartridge(row, snapshot.cartridge, snapshot.cartridge_words, origin)
    _import_variables(row, snapshot, game, rom)
    if game.has_paddles:
        store_word(row, at.PADDLE, snapshot.episode["paddle"])
        store_word(row, at.PADDLE_RELEASE_CYCLE, snapshot.tia["release_cycle"] - origin)

    if snapshot.processor["status"] & _STOPPED:
        machine.finish_frame(row, rom)
    else:
        row[at.MID_FRAME] = 1
        row[at.COLOUR_LOST] = snapshot.tia["last_frame_lines"] & rom[table.IS_PAL]
        row[at.FIRST_CYCLE] = -origin % LINE_CYCLES if game.has_paddles else 0
        machine.rewind(row, rom, 0)
    return row
