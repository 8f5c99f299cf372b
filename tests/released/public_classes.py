"""For each public class: how to create an instance to pickle, and how to compute an output from it."""

import pickle

import gymnasium
import torch
from tensordict.nn import TensorDictModule
from torchrl.data import LazyTensorStorage, TensorDictReplayBuffer
from torchrl.envs import TransformedEnv

import torchrl_stm as stm
import torchrl_stm.gym
from torchrl_stm import theory, training

STATE_COUNT = 4


class CounterModel(stm.ForwardModel):
    """A user's subclass, whose state advances by the action."""

    num_actions = 2

    def __init__(self, reward_scale):
        self.reward_scale = reward_scale

    def capture(self, env, tensordict):
        return tensordict["observation"].reshape(-1)

    def step(self, states, actions):
        states = (states + actions) % STATE_COUNT
        return stm.Outcomes(states, states, states * self.reward_scale, torch.zeros_like(states).bool())


def create_mdp_env():
    generator = torch.Generator().manual_seed(0)
    transitions = torch.rand(STATE_COUNT, 2, STATE_COUNT, generator=generator).softmax(-1)
    env = stm.TabularEnv(transitions, torch.rand(STATE_COUNT, 2, generator=generator), num_envs=2)
    env.set_seed(0)
    return env


def create_network(output_size=1):
    return torch.nn.Embedding(STATE_COUNT, output_size)


def create_critic():
    return TensorDictModule(create_network(), ["observation"], ["state_value"])


def create_atari_network():
    return training.AtariNetwork(4, channels=2, hidden_size=2)


def collect_steps(env, step_count=6):
    """Takes alternating actions, so that no result depends on torch's sampling."""
    actions = iter(range(step_count))

    def set_action(step):
        return step.set("action", torch.full(env.batch_size, next(actions) % 2))

    with torch.no_grad():
        return env.rollout(step_count, set_action, trust_policy=True, break_when_any_done=False)


def collect_trees(transform=None):
    env = TransformedEnv(create_mdp_env(), stm.TreeExpansionTransform(2) if transform is None else transform)
    env.set_seed(0)
    return collect_steps(env)


def collect_atari_steps():
    env = TransformedEnv(stm.AtariEnv("Breakout"), stm.TreeExpansionTransform(1))
    env.set_seed(0)
    return collect_steps(env, 2)[0]


def read_trees(trees):
    view = trees if isinstance(trees, stm.TreeView) else stm.TreeView(trees)
    return [view.rewards, view.probabilities, view.terminated, view.paths, view.observations()]


def read_transform_trees(transform):
    return read_trees(collect_trees(transform)["tree"])


def read_observations(env, key):
    return collect_steps(env)["next", key]


def create_gymnasium_env(make, **options):
    env = make("torchrl_stm/Atari-v0", game="Breakout", repeat_action_probability=0.25, **options)
    env.reset(seed=0)
    step_gymnasium_env(env)
    return env


def step_gymnasium_env(env):
    """The sum of each step's pixels."""
    actions = [torch.full(env.action_space.shape, index % 4).numpy() for index in range(80)]
    return [int(env.step(action)[0].sum()) for action in actions]


def create_buffer():
    storage = LazyTensorStorage(16)
    return TensorDictReplayBuffer(storage=storage, transform=stm.CompactTrees(storage))


def create_filled_buffer():
    buffer = create_buffer()
    buffer.extend(collect_trees().reshape(-1))
    return buffer


def extend_and_read(buffer):
    """The first write is contiguous, and the second wraps."""
    for steps in collect_trees().reshape(-1)[:8].split([2, 6]):
        buffer.extend(steps)
    return read_trees(buffer[:]["tree"])


def read_compressed_buffer(buffer):
    trees = read_trees(buffer[:]["tree"].clone()) + extend_and_read(buffer)
    assert buffer.storage[:]["tree"].dtype == torch.int64
    return trees


def compute_losses(loss):
    steps = collect_trees().set("action_log_prob", torch.full((2, 6), -0.7))
    return {key: value for key, value in loss(steps).items() if key.startswith("loss_")}


def create_actor():
    return stm.SoftTreeMaxActor(create_network(), beta=2.0, learn_beta=True)


def create_model_input():
    return torch.tensor([0, 3]), torch.tensor([[1, 1, 0], [0, 1, 1]])


def create_outcomes():
    states, actions = create_model_input()
    return CounterModel(0.5).step(states, actions[:, 0])


def read_fields(result):
    return [
        result.states,
        result.frames,
        result.rewards,
        result.terminated,
        result.probabilities,
        result.masks,
    ]


def create_policy(mdp):
    return theory.tree_policy(mdp, torch.arange(10.0), depth=2)


def format_settings(settings):
    return f"{settings.game} {settings.preset} {settings.depth} {settings.hold} {settings.batch_size}"


CASES = {
    "AtariEnv": (lambda: stm.AtariEnv("Breakout", num_envs=2), lambda env: read_observations(env, "ram")),
    "AtariGame": (lambda: create_gymnasium_env(gymnasium.make), step_gymnasium_env),
    "AtariGames": (lambda: create_gymnasium_env(gymnasium.make_vec, num_envs=2), step_gymnasium_env),
    "TabularEnv": (create_mdp_env, lambda env: read_observations(env, "observation")),
    "TreeExpansionTransform": (
        lambda: stm.TreeExpansionTransform(3, max_width=16, prune="sample"),
        read_transform_trees,
    ),
    "RollingTreeTransform": (lambda: stm.RollingTreeTransform(4, hold=2, max_width=4), read_transform_trees),
    "TreeView": (lambda: stm.TreeView(collect_trees()["tree"]), read_trees),
    "CompactTrees": (create_filled_buffer, read_compressed_buffer),
    "SoftTreeMaxActor": (create_actor, lambda actor: actor(collect_trees())["logits"]),
    "SoftTreeMaxPPOLoss": (
        lambda: stm.SoftTreeMaxPPOLoss(create_actor(), create_critic(), functional=False),
        compute_losses,
    ),
    "TreeValueLoss": (lambda: stm.TreeValueLoss(create_network(), lmbda=0.5), compute_losses),
    "RollingTreeLoss": (
        lambda: stm.RollingTreeLoss(create_network(2), create_network(), n_steps=3),
        compute_losses,
    ),
    "ForwardModel": (
        lambda: CounterModel(0.5),
        lambda model: read_fields(model.rollout(*create_model_input())),
    ),
    "Outcomes": (create_outcomes, read_fields),
    "Rollout": (lambda: CounterModel(0.5).rollout(*create_model_input()), read_fields),
    "MDP": (lambda: theory.random_mdp("random"), lambda mdp: theory.policy_gradient(mdp, create_policy(mdp))),
    "TabularPolicy": (
        lambda: create_policy(theory.random_mdp("random")),
        lambda policy: theory.policy_gradient(theory.random_mdp("random"), policy),
    ),
    "AtariNetwork": (create_atari_network, lambda network: network(collect_atari_steps()["pixels"])),
    "AtariPolicy": (
        lambda: training.AtariPolicy(create_atari_network()),
        lambda policy: policy(collect_atari_steps()["pixels"]),
    ),
    "AtariCritic": (
        lambda: training.AtariCritic(create_atari_network()),
        lambda critic: critic(collect_atari_steps())["state_value"],
    ),
    "Advantages": (
        lambda: training.Advantages(create_critic(), gamma=0.9, lmbda=0.8),
        lambda advantages: advantages(collect_trees())["advantage"],
    ),
    "Agent": (training.load_agent, lambda agent: agent.play(2).scores),
    "Settings": (lambda: training.parse_settings(["--game", "Pong", "--depth", "24"]), format_settings),
    "UsageError": (lambda: training.UsageError("depth must be at least 1"), str),
    "TrainingError": (lambda: training.TrainingError("the loss is not finite"), str),
}


def create_instance(name, run_directory):
    torch.manual_seed(0)
    create, _ = CASES[name]
    return create(run_directory, device="cpu") if name == "Agent" else create()


@torch.no_grad()
def compute_output(name, instance):
    torch.manual_seed(0)
    return CASES[name][1](instance)


def record_instances(run_directory):
    instances = {name: create_instance(name, run_directory) for name in CASES}
    return {
        name: {"pickle": pickle.dumps(instance), "output": compute_output(name, instance)}
        for name, instance in instances.items()
    }
