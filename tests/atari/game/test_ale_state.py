import struct

import ale_py
import pytest
import torch

from torchrl_stm.atari.builds.lockstep import Lockstep, random_actions
from torchrl_stm.atari.game.ale_state import UnknownStateLayoutError
from torchrl_stm.atari.game.catalogue import load_game, open_ale


@pytest.mark.parametrize("name", ["Breakout", "Krull", "Jamesbond", "Klax"])
def test_an_imported_state_is_the_very_row_that_emulating_gives(name):
    pair = Lockstep(name)
    for seed in range(5):
        assert pair.play(random_actions(seed, range(18), 30)) is None
        imported = pair.emulator.game.import_state(pair.ale.cloneState(include_rng=seed % 2 == 1))
        assert torch.equal(torch.from_numpy(imported), pair.states[0])


SOUND, FALSE, TRUE = b"\x08\0\0\0TIASound", b"\xd2\xba\xd1\xba", b"\xb2\xfa\xb1\xfa"


def with_inserted(data, before, field):
    place = data.rindex(before)
    longer = bytearray(data[:place] + field + data[place:])
    struct.pack_into("<i", longer, 24, struct.unpack_from("<i", data, 24)[0] + len(field))
    return ale_py.ALEState(bytes(longer))


@pytest.mark.parametrize("flag", [FALSE, TRUE])
def test_the_flag_that_later_ale_py_saves_after_the_tia_is_read_past(flag):
    state, game = open_ale("Pong").cloneState(), load_game("Pong")
    if state.serialize().partition(SOUND)[0].endswith((FALSE, TRUE)):
        pytest.skip("this ale-py has the flag, so every other test reads it")
    later = with_inserted(state.serialize(), SOUND, flag)
    assert game.import_state(later).tobytes() == game.import_state(state).tobytes()


@pytest.mark.parametrize(
    ("before", "field"),
    [(b"\x05\0\0\0M6532", bytes(4)), (SOUND, bytes(4)), (SOUND, 2 * TRUE), (FALSE, bytes(4))],
)
def test_a_layout_with_other_fields_is_refused(before, field):
    longer = with_inserted(open_ale("Pong").cloneState().serialize(), before, field)
    with pytest.raises(UnknownStateLayoutError, match=r"Install ale-py 0\.12\.1"):
        load_game("Pong").import_state(longer)


def test_another_games_state_is_refused():
    with pytest.raises(ValueError, match="not of the Pong ROM"):
        load_game("Pong").import_state(open_ale("Breakout").cloneState())
