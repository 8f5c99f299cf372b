"""Rolling trees on real ROMs, against ale-py."""

import pytest
import torch
from torch.testing import assert_close
from torchrl.envs import Compose, TransformedEnv

from tests.tree.brute_force import enumerate_paths, logits_of
from tests.tree.test_on_atari import AleGame, Linear
from tests.tree.worlds import logits
from torchrl_stm import AtariEnv, RollingTreeTransform, SoftTreeMaxActor, TreeExpansionTransform, TreeView
from torchrl_stm.tree.entry.layout import Integers
from torchrl_stm.tree.protocol import TracedRollout


def game_with(game, obs_type, *trees, **options):
    base = AtariEnv(game, obs_type=obs_type, noop_max=0, use_fire_reset=False, **options)
    env = TransformedEnv(base, Compose(*trees))
    env.set_seed(0)
    return env


@pytest.mark.parametrize(
    ("obs_type", "key", "size"), [("ram", "ram", 128), ("grayscale", "pixels", 4 * 84 * 84)]
)
def test_unpruned_logits_equal_the_held_trees_and_brute_force(obs_type, key, size):
    sizes = {"depth": 6, "hold": 3, "max_width": None}
    env = game_with(
        "Breakout", obs_type, RollingTreeTransform(**sizes), TreeExpansionTransform(**sizes, tree_key="held")
    )
    played, searched, network = AleGame("breakout", "ram"), AleGame("breakout", obs_type), Linear(size, 1)
    data, ended, deaths, stretches = env.reset(), False, 0, iter([1, 2, 3, 0] * 20)
    while not ended:
        paths = enumerate_paths(searched.outcomes, played.ale.cloneState(), data[key][0], 4, 6, 0.99, hold=3)
        deaths += any(path.observation is None for path in paths)
        for variant in "cumulative", "exponentiated":
            ours = logits(data["tree"], network, variant=variant)
            assert_close(ours, logits(data["held"], network, variant=variant))
            expected = logits_of(paths, network, 6, 0.99, variant, 1.0).float()
            # OpenCV's pixels may differ by one grey level.
            assert_close(ours[0], expected, rtol=0, atol=1e-6 if key == "ram" else 2e-4)
        action = next(stretches)
        for _ in range(3):
            if not ended:
                data = env.step_mdp(env.step(data.set("action", torch.tensor([action]))))
                ended = played.step(None, action)[2]
    assert deaths


@pytest.mark.parametrize(("game", "rom"), [("Phoenix", "phoenix"), ("Asteroids", "asteroids")])
def test_the_best_path_gains_on_ale_py_what_the_tree_said(game, rom):
    tree = RollingTreeTransform(48, max_width=16, switch=0.3, novelty=0.5, weigh="rank", beta=2, gamma=0.9)
    env, ale = game_with(game, "ram", tree, terminal_reward=0), AleGame(rom, "ram")
    data, gains = env.reset(), []
    for step in range(45):
        view, state = TreeView(data["tree"][0]), ale.ale.cloneState()
        path = view.best_path[view.best_path >= 0].tolist()
        steps = [ale.step(None, action) for action in path]
        gains.append(sum(0.9**time * reward for time, (_, reward, _) in enumerate(steps)))
        assert gains[-1] == pytest.approx(view.rewards.max().item(), rel=1e-5)
        assert steps[-1][2] or (view.observations() == steps[-1][0]).all(1).any()
        action = (path[0] + 1) % view.num_actions if step == 30 else path[0]
        ale.ale.restoreState(state)
        ale.step(None, action)
        data = env.step_mdp(env.step(data.set("action", torch.tensor([action]))))
    assert sum(gain > 0 for gain in gains) > 25


def test_the_tree_does_not_see_which_actions_will_stick():
    def first_trees(seed):
        env = game_with(
            "Phoenix", "ram", RollingTreeTransform(16, max_width=8), repeat_action_probability=0.5
        )
        env.base_env.set_seed(seed)
        env.transform[0]._follow_seed([0])
        return env.rollout(30, SoftTreeMaxActor())

    first, second = first_trees(1), first_trees(2)
    assert (first["tree"][0, 0] == second["tree"][0, 0]).all()
    assert not torch.equal(first["ram"], second["ram"])


@pytest.mark.parametrize("sticky", [0.0, 0.25])
def test_checking_the_env_by_kept_keys_equals_simulating_its_step_again(monkeypatch, sticky):
    def play():
        tree = RollingTreeTransform(12, max_width=8, switch=0.3)
        env = game_with("Breakout", "ram", tree, num_envs=2, repeat_action_probability=sticky)
        torch.manual_seed(0)
        rollout = env.rollout(120, SoftTreeMaxActor(), break_when_any_done=False)
        assert rollout["next", "terminated"].any()
        simulated = int(TreeView(rollout["tree"]).simulator_steps.sum())
        rollout["tree", "integers"][..., Integers.SIMULATOR_STEPS] = 0
        return rollout["tree"], simulated

    trees, simulated = play()
    monkeypatch.setattr(TracedRollout, "trail", property(lambda _: None, lambda *_: None))
    expected, with_checks = play()
    assert (trees == expected).all() and simulated < with_checks - 100
