import numpy as np
import pytest

from torchrl_stm import AtariEnv
from torchrl_stm.atari.console import layout
from torchrl_stm.atari.game.catalogue import load_game
from torchrl_stm.atari.game.games import games


@pytest.mark.parametrize("name", [name for name, game in games().items() if len(game.retained_ram) < 128])
def test_cached_warm_resets_equal_ale_resets_from_the_whole_ram(name):
    """Rows 4 and 5 equal rows 0 and 2 only in `retained_ram`, so their resets come from the cache."""
    game, generator = load_game(name), np.random.default_rng(0)
    env = AtariEnv(name, num_envs=6, obs_type="ram", noop_max=0, use_fire_reset=False, episodic_life=False)
    env.rollout(40, break_when_any_done=False)
    state = env.state_dict()
    rows, retained = state["states"].numpy(), list(game.game.retained_ram)
    rows[2:, layout.RAM : layout.RAM + 128] = generator.integers(256, size=(4, 128))
    rows[4, retained] = rows[0, retained]
    rows[5, retained] = rows[2, retained]
    env.load_state_dict(state)
    env.reset()
    for actual, row, previous in zip(env.console_states(), rows, state["ale_states"].numpy(), strict=True):
        assert np.array_equal(actual, game.next_start(previous.tobytes(), row).row)
