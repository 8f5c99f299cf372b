"""Continuous actions through the transform, on each kind of model and with TorchRL's own parts."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
import torch
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torch import nn
from torchrl import envs
from torchrl.collectors import Collector
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs.utils import check_env_specs
from torchrl.modules import MLP, ProbabilisticActor, TanhNormal
from torchrl.objectives import ClipPPOLoss, KLPENPPOLoss
from torchrl.objectives.value import GAE

from tests.models.envs import cartpole
from tests.models.futures import GAMMA, assert_leaves_come_true, assert_same_trees, with_tree
from torchrl_stm import CompactTrees, ForwardModel, Outcomes, SoftTreeMaxActor, TreeValueLoss, TreeView


class Slide(gymnasium.Env):
    """A float64 point that the action moves, until it is far out."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (3,), np.float64)

    def __init__(self, high=1.0, shape=(3,)):
        self.action_space = gymnasium.spaces.Box(-0.5, high, shape, np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1, 3)
        return self.place, {}

    def step(self, action):
        assert action.dtype == np.float64
        if abs(self.place).max() > 2:  # FrameSkipTransform steps on after the end
            return self.place, 0.0, True, False, {}
        self.place = self.place + action.reshape(-1, 3).mean(0)
        return self.place, self.place[0], abs(self.place).max() > 2, False, {}


class SlideModel(ForwardModel):
    def capture(self, env, tensordict):
        return torch.tensor(env.unwrapped.place)[None]

    def step(self, states, actions):
        reached = states + actions
        return Outcomes(reached, reached, reached[:, 0], reached.abs().amax(1) > 2)


class Shift(nn.Module):
    def forward(self, observation, action):
        reached = observation + action
        return reached, reached[..., :1], reached.abs().amax(-1, keepdim=True) > 2


class LearnedSlide(envs.ModelBasedEnvBase):
    def __init__(self):
        module = TensorDictModule(Shift(), ["observation", "action"], ["observation", "reward", "terminated"])
        super().__init__(module)
        self.set_specs_from_env(slide().append_transform(envs.DoubleToFloat()))

    def _reset(self, tensordict=None, **kwargs):
        return self.observation_spec.zero()


def slide(**options):
    return envs.GymWrapper(Slide(**options))


def vector(mode="Disabled"):
    return envs.GymWrapper(gymnasium.vector.SyncVectorEnv([Slide] * 2, autoreset_mode=mode))


def pendulum():
    return envs.GymEnv("Pendulum-v1")


def proposal(size=1, bound=2.0):
    return ProbabilisticActor(
        TensorDictModule(
            nn.Sequential(nn.Linear(3, 2 * size), NormalParamExtractor()), ["observation"], ["loc", "scale"]
        ),
        in_keys=["loc", "scale"],
        distribution_class=TanhNormal,
        distribution_kwargs={"low": -bound, "high": bound},
    )


def stateless(**options):
    lift = envs.UnsqueezeTransform(-1, in_keys=["th"], out_keys=["observation"])
    return with_tree(envs.PendulumEnv(), lift, **options)


def slides(*transforms, env=None, **options):
    return with_tree(env or slide(), *transforms, envs.DoubleToFloat(), **options)


ENVS = {
    "copied": lambda **options: with_tree(pendulum(), **options),
    "matrix": lambda **options: slides(env=slide(shape=(2, 3)), **options),
    "batched": lambda **options: slides(env=envs.SerialEnv(2, slide), **options),
    "vector": lambda **options: slides(env=vector(), **options),
    "skipping": lambda **options: slides(envs.FrameSkipTransform(2), **options),
    "stateless": stateless,
    "learned": lambda **options: slides(model=LearnedSlide(), **options),
    "own model": lambda **options: slides(model=SlideModel(), **options),
}


def actor_for(env):
    return SoftTreeMaxActor(MLP(env.observation_spec["observation"].shape[-1], 1, num_cells=[8]))


@pytest.mark.parametrize("name", ENVS)
def test_the_actor_plays_a_candidate_whose_leaf_comes_true(name):
    env = ENVS[name](candidates=4)
    check_env_specs(env)
    torch.manual_seed(0)
    env.set_seed(0)
    rollout = env.rollout(40, actor_for(env), break_when_any_done=False)
    tree, spec = TreeView(rollout["tree"]), env.action_spec_unbatched
    assert tree.actions.shape == (*rollout.shape, 4, *spec.shape) and spec.is_in(tree.actions)
    assert rollout["logits"].shape == (*rollout.shape, 4)
    assert (rollout["action"].shape, rollout["action"].dtype) == (rollout.shape + spec.shape, spec.dtype)
    rollout["index"] = tree.action_index(rollout["action"])
    ended = assert_leaves_come_true(rollout, "observation", action="index")
    assert ended or name in ("copied", "stateless")


@pytest.mark.parametrize("kind", [ClipPPOLoss, KLPENPPOLoss])
@pytest.mark.parametrize("learned", [False, True])
def test_the_first_ratio_is_one_even_if_the_proposal_has_learned_since(learned, kind):
    torch.manual_seed(0)
    drawer = proposal() if learned else None
    scale = envs.RewardScaling(0.0, 0.01)  # Unscaled logits pass 100, where float32 is coarser than 1e-6.
    env = with_tree(envs.SerialEnv(2, pendulum), scale, depth=3, hold=2, candidates=3, proposal=drawer)
    actor, critic = actor_for(env), TensorDictModule(nn.Linear(3, 1), ["observation"], ["state_value"])
    batch = next(iter(Collector(env, actor, frames_per_batch=8, auto_register_policy_transforms=False)))
    with torch.no_grad():
        GAE(gamma=0.9, lmbda=0.9, value_network=critic)(batch)
        for weight in drawer.parameters() if learned else ():
            weight += 1
    chosen = (
        batch["logits"]
        .log_softmax(-1)
        .gather(-1, TreeView(batch["tree"]).action_index(batch["action"])[..., None])
    )
    torch.testing.assert_close(batch["action_log_prob"], chosen.squeeze(-1))
    losses = kind(actor, critic)(batch.reshape(-1))
    torch.testing.assert_close(losses["loss_objective"], -batch["advantage"].mean())
    assert losses["kl_approx" if kind is ClipPPOLoss else "kl"].abs().max() < 1e-6
    losses["loss_objective"].backward()
    assert actor.leaf_net[0].weight.grad.abs().sum() > 0
    assert not learned or all(weight.grad is None for weight in drawer.parameters())


def test_the_value_target_finds_a_one_number_action_in_replayed_trees():
    torch.manual_seed(0)
    env, storage = with_tree(pendulum(), depth=2, hold=2, candidates=4), LazyTensorStorage(4)
    actor, replay = actor_for(env), ReplayBuffer(storage=storage, transform=CompactTrees(storage))
    with torch.no_grad():
        rollout = env.rollout(2, actor)
        replay.extend(rollout)
        values = TreeView(rollout["tree"]).action_values(actor.leaf_net)
    (taken,) = values[0, TreeView(rollout["tree"]).actions[0, :, 0] == rollout["action"][0]]
    followed = rollout["next", "reward"][0, 0] + GAMMA * values[1].max()
    targets = TreeValueLoss(actor.leaf_net, lmbda=0.5).value_target(replay[:2])
    torch.testing.assert_close(targets[0, 0], values[0].max() + 0.5 * (followed - taken))


@pytest.mark.parametrize("learned", [False, True])
def test_draws_follow_the_envs_seed_and_state_and_spare_the_global_generator(learned):
    env = slides(depth=2, candidates=3, proposal=proposal(3, 0.5) if learned else None)
    before = torch.get_rng_state()
    first, other, again = (env.reset(seed=seed) for seed in (1, 2, 1))
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(TreeView(first["tree"]).actions, TreeView(again["tree"]).actions)
    assert not torch.equal(TreeView(first["tree"]).actions, TreeView(other["tree"]).actions)
    assert_same_trees(env.transform[-1].rebuild(again.exclude("tree"))["tree"], first["tree"])
    again["action"] = torch.zeros(3)
    twins = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    trees = [twin.step(again.clone())["next", "tree"] for twin in reversed(twins)]
    assert not torch.equal(TreeView(trees[0]).actions, TreeView(first["tree"]).actions)
    for tree in trees[1:]:
        assert_same_trees(tree, trees[0])


def test_candidates_follow_the_proposals_current_weights():
    drawer = proposal()
    env = with_tree(pendulum(), candidates=8, proposal=drawer)
    weight, bias = drawer.parameters()
    with torch.no_grad():
        weight.zero_()
        for centre in -1.0, 0.5:
            bias.copy_(torch.tensor([centre, -9.0]))
            expected = 2 * torch.full((8, 1), centre).tanh()
            torch.testing.assert_close(TreeView(env.reset()["tree"]).actions, expected, atol=0.1, rtol=0)


class Numbered(SlideModel):
    num_actions = 4


def unlike_bounds():
    return envs.SerialEnv(2, [slide, lambda: slide(high=2.0)])


@pytest.mark.parametrize(
    ("make", "options", "error", "message"),
    [
        (pendulum, {"candidates": None}, TypeError, r"candidates=16"),
        (envs.PendulumEnv, {"candidates": None}, TypeError, r"candidates=16"),
        (slide, {"candidates": None, "model": SlideModel()}, TypeError, r"candidates=16"),
        (slide, {"candidates": None, "model": LearnedSlide()}, TypeError, r"candidates=16"),
        (cartpole, {}, TypeError, "is for a continuous action, but .* is Categorical"),
        (lambda: slide(high=np.inf), {}, TypeError, "finite bounds"),
        (lambda: vector("SameStep"), {"leaf_transforms": {envs.Transform: "skip"}}, TypeError, "Disabled"),
        (unlike_bounds, {}, TypeError, "same action bounds"),
        (slide, {"model": Numbered()}, ValueError, "Numbered sets num_actions"),
        (pendulum, {"model": LearnedSlide()}, ValueError, r"shape \[1\], and its model's \[3\]"),
        (slide, {"candidates": 0}, ValueError, "candidates must be at least 1"),
        (slide, {"depth": 0}, ValueError, "depth of at least 1"),
        (slide, {"depth": 2, "max_width": 15}, ValueError, "smallest width that works is 16"),
        (slide, {"behaviour": [0.25] * 4}, ValueError, "follow the proposal"),
        (slide, {"candidates": None, "proposal": proposal()}, ValueError, "proposal needs candidates"),
        (slide, {"proposal": proposal()[0]}, TypeError, "ProbabilisticActor, got TensorDictModule"),
    ],
)
def test_what_does_not_fit_is_refused(make, options, error, message):
    with pytest.raises(error, match=message):
        with_tree(make(), **{"candidates": 4, **options}).reset()


def test_a_later_change_of_the_action_and_a_root_mix_are_refused():
    env = with_tree(pendulum(), candidates=4)
    with pytest.raises(ValueError, match="root_mix is for discrete actions"):
        SoftTreeMaxActor(nn.Linear(3, 4), root_mix=0.5)(env.reset())
    with pytest.raises(TypeError, match=r"ActionDiscretizer comes after .* changes the action"):
        env.append_transform(envs.ActionDiscretizer(3)).reset()
