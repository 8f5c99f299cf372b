"""A `RandomWorld` as a batched env, and all that can happen in it."""

import torch
from tensordict import TensorDict
from torchrl.data import Binary, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase, TransformedEnv

from tests.tree.worlds import FRAME, RandomWorld
from torchrl_stm import RollingTreeTransform

GAMMA = 0.5


class World(RandomWorld):
    def __init__(self, seed, *, masked=False, **options):
        super().__init__(seed, **options)
        chance = torch.rand(self.num_states, self.num_actions, generator=torch.Generator().manual_seed(seed))
        self.masked, self.legal = masked, (chance == chance.amax(1, True)) | (chance > 0.4) | (not masked)

    def capture(self, env, tensordict):
        return env.state.clone()

    def step(self, states, actions):
        assert self.legal[states, actions].all()
        outcomes = super().step(states, actions)
        return outcomes._replace(masks=self.legal[outcomes.states]) if self.masked else outcomes

    def ends(self, state, observation, steps):
        """(first action, discounted reward, observation or None) of every path, whatever it holds."""
        ended, going = set(), {(None, 0.0, int(state), tuple(observation.tolist()))}
        chances, successors, frames, rewards, terminated = (
            table.tolist()
            for table in (self.probabilities, self.successors, self.frames, self.rewards, self.terminated)
        )
        for step in range(steps):
            nodes, going = going, set()
            for first, total, at, seen in nodes:
                for action in self.legal[at].nonzero()[:, 0].tolist():
                    for k in (k for k, chance in enumerate(chances[at][action]) if chance):
                        path = first if step else action, total + GAMMA**step * rewards[at][action][k]
                        if terminated[at][action][k]:
                            ended.add((*path, None))
                        else:
                            stack = (*seen[FRAME:], *frames[at][action][k])
                            going.add((*path, successors[at][action][k], stack))
        return ended | {(first, total, seen) for first, total, _, seen in going}


class Stretches(World):
    """With a `rollout` of its own, a model is asked for whole stretches."""

    def rollout(self, states, actions, frames_from=0):
        return super().rollout(states, actions, frames_from)


class WorldEnv(EnvBase):
    """With probability `noise`, a step ends in a state that the world does not list."""

    def __init__(self, world, count, noise=0.0):
        super().__init__(batch_size=(count,))
        self.world, self.noise, self.generator = world, noise, torch.Generator().manual_seed(0)
        self.state, self.seen = world.roots(count)
        specs = {"observation": Unbounded(self.seen.shape, dtype=torch.uint8)}
        if world.masked:
            specs["action_mask"] = Binary(world.num_actions, (count, world.num_actions), dtype=torch.bool)
        self.observation_spec = Composite(specs, shape=(count,))
        self.action_spec = Categorical(world.num_actions, (count,))
        self.reward_spec = Unbounded((count, 1), dtype=torch.float64)

    def _set_seed(self, seed):
        self.generator.manual_seed(seed)

    def _any_states(self):
        return torch.randint(self.world.num_states, self.batch_size, generator=self.generator)

    def _reset(self, tensordict, **kwargs):
        chosen = torch.ones(self.batch_size, dtype=torch.bool)
        if tensordict is not None and "_reset" in tensordict:
            chosen = tensordict["_reset"].view(-1)
        self.state = self._any_states().where(chosen, self.state)
        self.seen = self.seen * ~chosen[:, None]
        return self._output(torch.zeros_like(chosen))

    def _step(self, tensordict):
        world, at = self.world, (self.state, tensordict["action"])
        at = *at, torch.multinomial(world.probabilities[at], 1, generator=self.generator)[:, 0]
        slips = torch.rand(self.batch_size, generator=self.generator) < self.noise
        self.state = self._any_states().where(slips, world.successors[at])
        self.seen = torch.cat([self.seen[:, FRAME:], world.frames[at]], 1)
        return self._output(world.terminated[at]).set("reward", world.rewards[at][:, None])

    def _output(self, ended):
        entries = {"observation": self.seen, "terminated": ended[:, None], "done": ended[:, None]}
        masks = {"action_mask": self.world.legal[self.state]} if self.world.masked else {}
        return TensorDict(entries | masks, self.batch_size)


def rolling(world, count=1, noise=0.0, **options):
    tree = RollingTreeTransform(**{"gamma": GAMMA, "seed": 0, **options}, model=world)
    return TransformedEnv(WorldEnv(world, count, noise), tree)
