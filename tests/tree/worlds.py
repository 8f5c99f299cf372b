"""Small forward models, and helpers that build their trees without an env."""

import torch
from tensordict import TensorDict
from torch import nn

from tests.tree.brute_force import enumerate_paths
from torchrl_stm import ForwardModel, Outcomes, SoftTreeMaxActor
from torchrl_stm.tree.growth.expander import TreeExpander
from torchrl_stm.tree.settings import TreeSettings

FRAME = 3


class RandomWorld(ForwardModel):
    """Few states, few frames and sparse rewards, so that paths meet, tie and end in every way."""

    reusable = True
    reward_dtype = torch.float64

    def __init__(self, seed, *, states=6, actions=3, outcomes=1, stack=2, death=0.1, shades=2):
        generator = torch.Generator().manual_seed(seed)
        shape = (states, actions, outcomes)
        self.num_states, self.num_actions, self.num_outcomes, self.stack_size = *shape, stack
        self.successors = torch.randint(states, shape, generator=generator)
        self.frames = torch.randint(shades, (*shape, FRAME), generator=generator, dtype=torch.uint8)
        self.rewards = torch.randint(-1, 5, shape, generator=generator).div(3).trunc().double()
        self.terminated = torch.rand(shape, generator=generator) < death
        weights = torch.randint(3, shape, generator=generator).double()
        weights[..., 0] += 1
        self.probabilities = weights / weights.sum(-1, keepdim=True)
        self.stepped = []

    def capture(self, env, tensordict):
        raise AssertionError("These worlds have no env.")

    def step(self, states, actions):
        self.stepped += zip(states.tolist(), actions.tolist(), strict=True)
        tables = self.successors, self.frames, self.rewards, self.terminated, self.probabilities
        return Outcomes(*(table[states, actions].flatten(0, 1) for table in tables))

    def merge_key(self, states):
        return states

    def roots(self, count, seed=0):
        generator = torch.Generator().manual_seed(seed)
        states = torch.randint(self.num_states, (count,), generator=generator)
        shape = (count, self.stack_size * FRAME)
        return states, torch.randint(2, shape, generator=generator, dtype=torch.uint8)

    def outcomes(self, state, observation, action):
        for outcome in range(self.num_outcomes):
            at = state, action, outcome
            seen = torch.cat([observation[FRAME:], self.frames[at]])
            chance, reward = self.probabilities[at].item(), self.rewards[at].item()
            yield chance, int(self.successors[at]), seen, reward, bool(self.terminated[at])

    def paths(self, state, observation, depth, gamma=0.99, behaviour=None, hold=1):
        return enumerate_paths(
            self.outcomes, int(state), observation, self.num_actions, depth, gamma, behaviour, hold
        )


class Counting(ForwardModel):
    """The state spells out the actions taken, in base `actions` after a leading 1. Nothing ever merges."""

    reusable = True
    reward_dtype = torch.float64
    stack_size = 1

    def __init__(self, actions, reward=torch.zeros_like):
        self.num_actions = actions
        self.reward = reward

    def capture(self, env, tensordict):
        raise AssertionError("These worlds have no env.")

    def step(self, states, actions):
        states = states * self.num_actions + actions
        return Outcomes(states, states, self.reward(states).double(), torch.zeros_like(states).bool())

    def merge_key(self, states):
        return states

    def roots(self, count):
        return torch.ones(count, dtype=torch.int64), torch.ones(count, dtype=torch.int64)


class Net(nn.Module):
    """A float64 network that records what it is given."""

    def __init__(self, world, outputs=1, seed=0):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            first = nn.Linear(world.stack_size * FRAME, 8)
            self.layers = nn.Sequential(first, nn.Tanh(), nn.Linear(8, outputs)).double()
        self.inputs = []

    def forward(self, observations):
        self.inputs.append(observations)
        return self.layers(observations.double())


def expander_for(world, observations, *, seed=0, form=None, **settings):
    return TreeExpander(
        TreeSettings(**{"max_width": None, **settings}),
        world,
        batch_size=observations.shape[:1],
        observation_shape=observations.shape[1:],
        observation_dtype=observations.dtype,
        seed=seed,
        form=form,
    )


def grow(world, roots, **settings):
    return expander_for(world, roots[1], **settings).expand(*roots)


def with_tree(tree):
    return TensorDict({"tree": tree}, tree.batch_size)


def logits(tree, network, **options):
    return SoftTreeMaxActor(network, **options)(with_tree(tree))["logits"]


def assert_same_trees(first, second):
    """Bit for bit, apart from the count of simulator steps, which is the last integer."""
    for key, value in first.items():
        ends = -1 if key == "integers" else None
        assert torch.equal(value[..., :ends], second[key][..., :ends]), key
