import warnings

import gymnasium
import pytest
import torch
from ale_py import roms
from torchrl import envs
from torchrl.envs import GymWrapper, SerialEnv, TransformedEnv, check_env_specs

from tests.models.envs import ale
from tests.models.futures import assert_leaves_come_true, go_on, play, with_tree
from torchrl_stm import TreeView
from torchrl_stm.atari.game import ale_state, catalogue

on_the_emulator = pytest.mark.filterwarnings("error:The tree steps a private copy")


def make_ale(**options):
    ale()  # registers ale-py's games
    return gymnasium.make("ALE/Breakout-v5", **{"repeat_action_probability": 0.0, **options})


@on_the_emulator
@pytest.mark.parametrize(
    ("game", "options", "key"),
    [
        ("Breakout", {}, "pixels"),
        ("Pong", {"frame_skip": 1, "categorical_action_encoding": True}, "pixels"),
        ("Phoenix", {"frame_skip": 3, "obs_type": "grayscale"}, "observation"),
        ("Breakout", {"frame_skip": 5, "obs_type": "ram", "mode": 8, "difficulty": 1}, "observation"),
        ("Gopher", {"obs_type": "ram", "full_action_space": True}, "observation"),
        ("Breakout", {"obs_type": "ram", "from_pixels": True}, "pixels"),
        ("Breakout", {"obs_type": "ram", "from_pixels": True, "pixels_only": False}, "observation"),
    ],
)
def test_leaves_equal_ale_py(game, options, key):
    env = with_tree(ale(game, **options), observation_key=key)
    rollout = play(env, 16)
    assert len(rollout[key].unique(dim=0)) > 5
    assert_leaves_come_true(rollout, key, atol=0)


@on_the_emulator
def test_deep_trees_through_rewards_and_game_overs():
    env = with_tree(ale(obs_type="ram", frame_skip=40), depth=2)
    check_env_specs(env)
    rollout = play(env, 50)
    assert assert_leaves_come_true(rollout, "observation", atol=0) and rollout["next", "reward"].any()


@on_the_emulator
def test_a_wrapper_frame_skip_multiplies_the_envs_own():
    env = with_tree(GymWrapper(make_ale(obs_type="ram", frameskip=2), frame_skip=3), depth=2)
    assert_leaves_come_true(play(env, 10), "observation", atol=0)


@on_the_emulator
def test_a_random_frame_skip_has_one_leaf_for_each_length():
    rollout = play(with_tree(GymWrapper(make_ale(obs_type="ram", frameskip=(2, 5)))), 12)
    assert_leaves_come_true(rollout, "observation", atol=0, certain=False)
    chances = TreeView(rollout["tree"][-1]).probabilities
    torch.testing.assert_close(chances[chances > 0], torch.full((12,), 1 / 3))


def preprocessed(**options):
    game = gymnasium.wrappers.AtariPreprocessing(make_ale(frameskip=1, **options), noop_max=0, frame_skip=16)
    return GymWrapper(gymnasium.wrappers.FrameStackObservation(game, 2))


@pytest.mark.filterwarnings("ignore:The tree steps a private copy")
@pytest.mark.parametrize("make", [ale, preprocessed])
def test_a_sticky_env_plays_as_it_would_without_the_tree(make):
    plain, searched = make(repeat_action_probability=0.25), make(repeat_action_probability=0.25)
    expected, actual = play(plain, 10), play(with_tree(searched), 10)
    assert (actual.select(*expected.keys(True, True)) == expected).all()
    states = [env.unwrapped.ale.cloneState(include_rng=True).serialize() for env in (plain, searched)]
    assert states[0] == states[1]


def test_gymnasium_wrappers_warn_and_run_on_a_private_ale_py():
    env = with_tree(preprocessed(), envs.EndOfLifeTransform())
    with pytest.warns(RuntimeWarning, match="private copy of ale-py.*FrameStackObservation"):
        rollout = play(env, 20)
    assert assert_leaves_come_true(rollout, "observation", ends="end-of-life", atol=0)


def test_an_unknown_state_layout_warns_and_runs_on_a_private_ale_py(monkeypatch):
    catalogue.load_game("Breakout")
    monkeypatch.setattr(ale_state, "_TIMER", ale_state._TIMER + " one_more_word")
    with pytest.warns(RuntimeWarning, match="private copy of ale-py.*layout"):
        rollout = play(with_tree(ale(obs_type="ram"), depth=2), 8)
    assert_leaves_come_true(rollout, "observation", atol=0)


def test_another_rom_warns_and_runs_on_a_private_ale_py():
    env = with_tree(ale(obs_type="ram"))
    env.unwrapped.ale.loadROM(roms.get_rom_path("pong"))
    with pytest.warns(RuntimeWarning, match="private copy of ale-py.*not of the Breakout ROM"):
        data = env.reset()
    assert_leaves_come_true(go_on(env, data, 6)[0], "observation", atol=0)


def test_miniature_golf_warns_about_its_rewards():
    with pytest.warns(RuntimeWarning, match="stroke counts"):
        with_tree(ale("MiniatureGolf", obs_type="ram")).reset()


SHRINKERS = [
    pytest.param(envs.Compose, id="full size"),
    pytest.param(lambda: envs.Resize(84, 84), id="Resize", marks=pytest.mark.torchvision),
]


def recipe(shrink, normaliser, *, max_steps, depth):
    """The stack of TorchRL's Atari PPO recipe, with short episodes."""

    def game():
        base = ale(from_pixels=True, pixels_only=False, frame_skip=16)
        return TransformedEnv(base, envs.Compose(envs.NoopResetEnv(4), envs.EndOfLifeTransform()))

    return with_tree(
        SerialEnv(2, game),
        envs.RenameTransform(["pixels"], ["pixels_int"]),
        envs.ToTensorImage(in_keys=["pixels_int"], out_keys=["pixels"]),
        envs.GrayScale(),
        shrink(),
        envs.CatFrames(4, dim=-3),
        envs.RewardSum(),
        envs.StepCounter(max_steps),
        envs.SignTransform(["reward"]),
        envs.DoubleToFloat(),
        normaliser,
        depth=depth,
    )


@on_the_emulator
@pytest.mark.parametrize("shrink", SHRINKERS)
def test_the_stack_of_torchrls_atari_recipe(shrink):
    with warnings.catch_warnings(action="ignore"):
        normaliser = envs.VecNorm(["pixels"])
    env = recipe(shrink, normaliser, max_steps=14, depth=2)
    check_env_specs(env)
    go_on(env, env.reset(), 2)
    # While the statistics move, the next observation is normalised with ones that do not exist yet.
    normaliser.freeze()
    rollout = play(env, 24)
    assert rollout["next", "truncated"].any() and rollout["next", "reward"].any()
    assert assert_leaves_come_true(rollout, "pixels", ends="end-of-life", atol=1e-3)


@on_the_emulator
@pytest.mark.parametrize("shrink", SHRINKERS)
def test_leaves_share_frames_under_a_fixed_normalisation(shrink):
    normaliser = envs.ObservationNorm(0.2, 0.5, in_keys=["pixels"], standard_normal=True)
    env = recipe(shrink, normaliser, max_steps=7, depth=2)
    assert_leaves_come_true(play(env, 10), "pixels", ends="end-of-life")
    whole_stacks = 16 * env.observation_spec["pixels"].shape.numel()
    assert sum(spec.shape.numel() for spec in env.observation_spec["tree"].values()) < whole_stacks / 2
