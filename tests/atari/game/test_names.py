import ale_py
import gymnasium
import pytest

from torchrl_stm.atari.game.games import games
from torchrl_stm.atari.game.names import resolve_game


@pytest.mark.parametrize(
    "typed",
    [
        "KungFuMaster",
        "kung_fu_master",
        "Kung Fu Master",
        " Kung-Fu\u00a0Master\n",
        "ALE/KungFuMaster-v5",
        "ale/kungfumaster-V5",
        "KungFuMasterNoFrameskip-v4",
        "KUNGFUMASTERDETERMINISTIC-V0",
        "KungFuMaster-ramNoFrameskip-v4",
        "ale_py:ALE/KungFuMaster-v5",
    ],
)
def test_spellings_of_one_game(typed):
    assert resolve_game(typed) == "KungFuMaster"


def test_every_gymnasium_id_names_its_own_rom():
    gymnasium.register_envs(ale_py)
    ids = {name: spec.kwargs["game"] for name, spec in gymnasium.registry.items() if "game" in spec.kwargs}
    assert len(ids) > 200
    for name, rom_id in ids.items():
        assert games()[resolve_game(name)].rom_id == rom_id
    assert {f"ALE/{name}-v5" for name in games()} <= set(ids)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("Brekout", "Did you mean Breakout"),
        ("montezuma", "Did you mean MontezumaRevenge"),
        ("CartPole-v1", "Unknown game 'CartPole-v1'"),
        ("", "The games are: Adventure, "),
        ("roms/homebrew.bin", "Unknown ROM"),
        *[(name, "needs two players") for name in ("combat", "Joust", "maze_craze", "ALE/Warlords-v5")],
    ],
)
def test_what_is_not_a_game(typed, message):
    with pytest.raises(ValueError, match=message):
        resolve_game(typed)
