"""Short stretches of what `python -m torchrl_stm.atari.verify` checks at length."""

import ale_py
import pytest
from ale_py import roms

from torchrl_stm.atari import verify
from torchrl_stm.atari.builds.lockstep import Lockstep, random_actions
from torchrl_stm.atari.game.catalogue import load_game
from torchrl_stm.atari.game.games import PAPER_GAMES, games


def test_the_table_has_every_game_that_ale_py_plays():
    playable = {
        rom for rom in roms.get_all_rom_ids() if ale_py.ALEInterface.isSupportedROM(roms.get_rom_path(rom))
    }
    assert {game.rom_id for game in games().values()} == playable
    assert len(playable) == 104


@pytest.mark.parametrize("name", games())
def test_every_game_from_a_reset_a_second_reset_and_an_imported_state(name):
    pair = Lockstep(name)
    assert verify.play_from_reset(pair, seed=1, frames=200) is None
    pair.reset()
    assert verify.play_from_reset(pair, seed=2, frames=50) is None
    assert verify.play_late_game(pair, seed=0, frames=200) is None


@pytest.mark.parametrize("name", [*PAPER_GAMES, "Pong"])
def test_the_papers_games_for_longer(name):
    assert verify.play_from_reset(Lockstep(name), seed=0, frames=2_000) is None


@pytest.mark.parametrize("name", ["Breakout", "Kaboom"])  # a cached reset, and one that is not
def test_through_game_overs(name):
    pair = Lockstep(name)
    assert verify.play_from_reset(pair, seed=0, frames=3_000) is None
    assert pair.games_ended >= 2


@pytest.mark.parametrize("name", ["Breakout", "Freeway", "Pong", "SpaceInvaders", "VideoCheckers"])
def test_modes_and_difficulties(name):
    game = load_game(name)
    pair = Lockstep(name, game.modes[-1], game.difficulties[-1])
    assert pair.states.numpy().tobytes() != game.first_start().row.tobytes()
    assert pair.play(random_actions(0, game.minimal_actions, 400)) is None


def test_a_difference_is_reported_with_its_frame_and_field():
    pair = Lockstep("Breakout")
    assert pair.play([0] * 5) is None
    pair.states[0, 0xCD] = 0x42  # the score
    difference = pair.play([0] * 5)
    assert (difference.frame, difference.field) == (6, "RAM")


def test_the_command_reports_each_game(capsys):
    assert verify.main(["--games", "pong", "--frames", "20", "--seeds", "1", "--late-frames", "10"]) == 0
    assert "1 of 1 games are exact" in capsys.readouterr().out
    assert verify.main(["--games", "pnog"]) == 2
    assert "Did you mean Pong?" in capsys.readouterr().err
