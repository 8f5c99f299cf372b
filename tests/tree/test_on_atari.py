"""The components on real ROMs, against ale-py."""

import ale_py
import cv2
import numpy as np
import pytest
import torch
from ale_py import roms
from tensordict.nn import TensorDictModule
from torch import nn
from torch.testing import assert_close
from torchrl.collectors import Collector
from torchrl.envs import TransformedEnv
from torchrl.envs.utils import check_env_specs
from torchrl.objectives.value import GAE

from tests.tree.brute_force import enumerate_paths, gradients, logits_of
from tests.tree.worlds import assert_same_trees, logits
from torchrl_stm import AtariEnv, SoftTreeMaxActor, SoftTreeMaxPPOLoss, TreeExpansionTransform, TreeView
from torchrl_stm.atari.simulator import Simulator
from torchrl_stm.models.atari import AtariModel


class AleGame:
    """Steps of four frames with clipped rewards, where a lost life terminates."""

    def __init__(self, rom, obs_type):
        ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
        self.ale, self.obs_type = ale_py.ALEInterface(), obs_type
        self.ale.setFloat("repeat_action_probability", 0.0)
        self.ale.loadROM(roms.get_rom_path(rom))
        self.ale.reset_game()
        self.actions = self.ale.getMinimalActionSet()

    def step(self, observation, action):
        reward, lives, screens = 0, self.ale.lives(), []
        for _ in range(4):
            reward += self.ale.act(self.actions[action])
            screens.append(self.ale.getScreenGrayscale())
            if self.ale.game_over() or self.ale.lives() < lives:
                return None, np.sign(reward), True
        if self.obs_type == "ram":
            return torch.from_numpy(self.ale.getRAM()), np.sign(reward), False
        frame = cv2.resize(np.maximum(*screens[2:]), (84, 84), interpolation=cv2.INTER_AREA)
        return torch.cat([observation[1:], torch.from_numpy(frame)[None]]), np.sign(reward), False

    def outcomes(self, state, observation, action):
        self.ale.restoreState(state)
        seen, reward, ended = self.step(observation, action)
        yield 1.0, self.ale.cloneState(), seen, float(reward), ended


def random_life(rom):
    """The actions of a first life in which random play scores, and the step of its first reward."""
    game, generator = AleGame(rom, "ram"), np.random.default_rng(0)
    start = game.ale.cloneState()
    while True:
        game.ale.restoreState(start)
        actions, rewards, ended = [], [], False
        while not ended:
            actions.append(int(generator.integers(len(game.actions))))
            _, reward, ended = game.step(None, actions[-1])
            rewards.append(reward)
        if any(rewards):
            return actions, np.flatnonzero(rewards)[0]


def near_events(game, rom, obs_type, depth, hold=1):
    """Yields (our tree, ale-py's paths) at each step of random play that a reward or death soon follows."""
    actions, scored = random_life(rom)
    roots = {event - ahead for event in (scored, len(actions) - 1) for ahead in range(0, depth, hold)}
    base = AtariEnv(game, obs_type=obs_type, noop_max=0, use_fire_reset=False)
    transform = TreeExpansionTransform(depth, hold=hold, max_width=None)
    env, played, searched = TransformedEnv(base, transform), AleGame(rom, "ram"), AleGame(rom, obs_type)
    data = base.reset()
    for step in range(max(roots) + 1):
        if step in roots:
            root = data["ram" if obs_type == "ram" else "pixels"][0]
            state = played.ale.cloneState()
            paths = enumerate_paths(
                searched.outcomes, state, root, len(played.actions), depth, 0.99, hold=hold
            )
            yield env.transform.rebuild(data.copy())["tree"][0], paths
        played.step(None, actions[step])
        data = base.step(data.set("action", torch.tensor([actions[step]])))["next"].exclude("reward")


class Linear(nn.Module):
    def __init__(self, inputs, outputs, dtype=torch.float32):
        super().__init__()
        self.layer = nn.Linear(inputs, outputs, dtype=dtype)
        self.dims = 1 if inputs == 128 else 3

    def forward(self, observations):
        return self.layer(observations.flatten(-self.dims).to(self.layer.weight.dtype) / 255).tanh()


@pytest.mark.parametrize(
    ("game", "rom", "depth", "hold"),
    [
        ("Breakout", "breakout", 3, 1),
        ("Phoenix", "phoenix", 3, 1),
        ("Gopher", "gopher", 2, 1),
        ("Breakout", "breakout", 7, 3),
        ("Gopher", "gopher", 8, 8),
    ],
)
def test_logits_and_gradients_equal_a_brute_force_tree_over_ale_py(game, rom, depth, hold):
    torch.manual_seed(0)
    deaths = rewards = 0
    for tree, paths in near_events(game, rom, "ram", depth, hold):
        deaths += any(path.observation is None for path in paths)
        rewards += any(path.reward for path in paths)
        for variant, outputs in ("cumulative", 1), ("exponentiated", TreeView(tree).num_actions):
            network = Linear(128, outputs, torch.float64)
            actual = logits(tree, network, variant=variant, beta=2.0)
            expected = logits_of(paths, network, depth, 0.99, variant, 2.0)
            found, wanted = ([each, *gradients(each, network.parameters())] for each in (actual, expected))
            assert_close(found, wanted, atol=1e-6, rtol=1e-5)
    assert deaths and rewards


def test_pixel_leaves_are_ale_pys_within_one_grey_level():
    checked = 0
    for tree, paths in near_events("Breakout", "breakout", "grayscale", 3):
        view = TreeView(tree)
        leaves, unclaimed = view.observations().int(), view.probabilities.clone()
        for path in paths:
            same = view.terminated if path.observation is None else ~view.terminated
            if path.observation is not None:
                same = same & ((leaves - path.observation).abs().flatten(1).amax(1) <= 1)
            (leaf,) = (same & ((view.rewards - path.reward).abs() < 1e-6)).nonzero()
            unclaimed[leaf, path.first_action] -= path.probability
            checked += 1
        assert_close(unclaimed, torch.zeros_like(unclaimed))
    assert checked > 100


def play(env, steps, seed=0):
    env.set_seed(seed)
    generator = torch.Generator().manual_seed(seed)

    def policy(td):
        return td.set("action", torch.randint(env.action_spec.n, td.shape, generator=generator))

    return env.rollout(steps, policy, break_when_any_done=False)


@pytest.mark.parametrize(("obs_type", "depth"), [("grayscale", 2), ("grayscale", 5), ("rgb", 1), ("ram", 3)])
def test_the_leaf_of_the_actions_taken_is_the_envs_observation(obs_type, depth, hold=1):
    # Every action but the first is 1, in the tree and in play, so each first action has one leaf.
    transform = TreeExpansionTransform(depth, gamma=0.5, max_width=16, behaviour=[0, 1, 0, 0])
    env = TransformedEnv(AtariEnv("Breakout", num_envs=2, obs_type=obs_type), transform)
    check_env_specs(env)
    env.set_seed(0)
    data, endings = env.reset(), 0
    for turn in range(60 // depth):
        view, first = TreeView(data["tree"]), torch.tensor([turn % 4, 3 - turn % 4])
        rewards, alive = torch.zeros(2), torch.ones(2, dtype=torch.bool)
        for level in range(depth):
            stepped, data = env.step_and_maybe_reset(
                data.set("action", first if level == 0 else first * 0 + 1)
            )
            rewards += 0.5**level * stepped["next", "reward"].flatten() * alive
            alive &= ~stepped["next", "terminated"].flatten()
        probability, leaves = view.probabilities[[0, 1], :, first].max(1)
        taken = torch.arange(2), leaves
        assert probability.tolist() == [1, 1] and torch.equal(view.terminated[taken], ~alive)
        assert torch.equal(view.rewards[taken], rewards)
        seen = stepped["next", "ram" if obs_type == "ram" else "pixels"]
        assert torch.equal(view.observations()[taken][alive], seen[alive])
        endings += int((~alive).sum())
    assert endings


def test_expansion_leaves_the_env_and_its_random_stream_untouched():
    def game():
        return AtariEnv("Breakout", num_envs=2, repeat_action_probability=0.25)

    plain, expanded = game(), game()
    expected = play(plain, 60)
    actual = play(TransformedEnv(expanded, TreeExpansionTransform(3, max_width=16, prune="sample")), 60)
    assert expected["next", "done"].any()
    assert (actual.exclude("tree", ("next", "tree")) == expected).all()
    assert_close(expanded.state_dict(), plain.state_dict())


def test_merging_and_reuse_equal_the_plain_tree_across_lost_lives_and_resets():
    def trees(**options):
        game = AtariEnv("Breakout", num_envs=2, max_num_frames_per_episode=200)
        return play(TransformedEnv(game, TreeExpansionTransform(3, **options)), 50)

    played = trees()
    assert played["next", "terminated"].any() and played["next", "truncated"].any()
    reused, merged, plain = played["tree"], trees(reuse=False)["tree"], trees(merge=False)["tree"]
    assert_same_trees(reused, merged)
    network = Linear(4 * 84 * 84, 1)
    with torch.no_grad():
        assert_close(logits(merged, network), logits(plain, network))
    views = [TreeView(tree) for tree in (reused, merged, plain)]
    assert torch.equal(views[1].paths, views[2].paths)
    assert views[0].simulator_steps.sum() < views[1].simulator_steps.sum() < views[2].simulator_steps.sum()
    assert views[1].distinct_leaves.sum() < views[2].distinct_leaves.sum()


class StepByStep(AtariModel):
    """With a `step` of its own it has the default rollout, so each step is a launch and is drawn."""

    def step(self, states, actions):
        return super().step(states, actions)


def by_pixels(observations):
    return observations.flatten(1).sum(1) % 7.0


@pytest.mark.parametrize(
    ("game", "rules", "options"),
    [
        ("Breakout", {}, {"depth": 12, "hold": 12}),
        ("Breakout", {}, {"depth": 2, "hold": 5, "reuse": False}),
        ("Breakout", {}, {"depth": 13, "hold": 6, "max_width": 16, "scorer": by_pixels}),
        ("Breakout", {"obs_type": "ram"}, {"depth": 8, "hold": 8}),
        ("Gopher", {}, {"depth": 7, "hold": 5, "gamma": 0.9}),
        # Without FIRE the picture stands still, so steps that were not drawn come up again as leaves.
        *(
            ("Breakout", {"use_fire_reset": False, "obs_type": obs_type}, options)
            for obs_type, options in [
                ("grayscale", {"depth": 9, "hold": 9}),
                ("grayscale", {"depth": 5, "max_width": 16}),
                ("grayscale", {"depth": 13, "hold": 6, "max_width": 16, "scorer": by_pixels}),
                ("grayscale", {"depth": 11, "hold": 6, "behaviour": lambda x: x.flatten(2).sum(2) % 3.0}),
                ("rgb", {"depth": 3, "hold": 3}),
            ]
        ),
    ],
)
def test_a_stretch_in_one_launch_equals_its_steps_each_drawn_on_its_own(game, rules, options, monkeypatch):
    def played(kind):
        env = AtariEnv(game, num_envs=2, terminal_reward=-1.0, **rules)
        model = kind and kind(env.simulator)
        return play(TransformedEnv(env, TreeExpansionTransform(**options, model=model, seed=0)), 30)

    by_step = played(StepByStep)
    lengths, launch = [], Simulator.rollout
    monkeypatch.setattr(Simulator, "rollout", lambda *call: lengths.append(call[2].shape[1]) or launch(*call))
    at_once = played(None)
    steps = [TreeView(each["tree"]).simulator_steps.sum() for each in (at_once, by_step)]
    assert game != "Breakout" or "use_fire_reset" in rules or TreeView(at_once["tree"]).terminated.any()
    if "behaviour" in options:  # Paths that meet inside a stretch add their probabilities in another order.
        assert_close(*(each.pop(("tree", "probabilities")) for each in (at_once, by_step)), atol=2e-7, rtol=0)
    assert_same_trees(at_once["tree"], by_step["tree"])
    depth, hold = options["depth"], options.get("hold", 1)
    stretches = [min(hold, depth - start) for start in range(0, depth, hold)]
    assert set(lengths) == set(stretches)
    assert len(lengths) <= len(stretches) * (31 + at_once["next", "done"].any(0).sum())
    # Paths that meet inside a stretch are each emulated to its end. In the first, no two hold one action.
    assert steps[0] <= (1.05 if len(stretches) == 1 else 2) * steps[1]


def test_without_reuse_every_step_of_a_stretch_is_emulated():
    def steps(**options):
        env = TransformedEnv(AtariEnv("Gopher"), TreeExpansionTransform(6, hold=6, **options))
        return TreeView(play(env, 5)["tree"]).simulator_steps[0].tolist()

    assert steps(reuse=False) == steps(merge=False) == [8 * 6] * 5
    assert steps()[0] == 8 * 6 and max(steps()[1:]) <= 7 * 6 + 1


def test_the_first_ppo_ratio_is_one():
    torch.manual_seed(0)
    network = Linear(4 * 84 * 84, 4)
    transform = TreeExpansionTransform(4, max_width=24, prune="sample", scorer=network)
    env = TransformedEnv(AtariEnv("Breakout", num_envs=2), transform)
    actor = SoftTreeMaxActor(network, beta=30.0, chunk_size=64)
    critic = TensorDictModule(Linear(4 * 84 * 84, 1), ["pixels"], ["state_value"])
    collector = Collector(env, actor, frames_per_batch=48, auto_register_policy_transforms=False)
    batch = GAE(gamma=0.99, lmbda=0.95, value_network=critic)(next(iter(collector))).reshape(-1)
    assert batch["logits"].std(1).max() > 0.01
    losses = SoftTreeMaxPPOLoss(actor, critic)(batch[torch.randperm(48)[:32]])
    assert_close(torch.stack([losses["max_ratio"], losses["mean_ratio"]]), torch.ones(2), atol=1e-4, rtol=0)
