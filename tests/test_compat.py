"""Each private name that `_compat` uses is still there, and no other module uses one."""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import pytest
import tensordict
import torch
import torchrl
from tensordict import TensorDict
from torchrl import envs
from torchrl.collectors import Collector, MultiSyncCollector
from torchrl.data import LazyTensorStorage, ListStorage, ReplayBuffer
from torchrl.record import loggers

import torchrl_stm
from tests.models.envs import cartpole, mdp
from tests.models.futures import with_tree
from torchrl_stm import _compat

ONE = torch.ones(1)


def after_reset(transform):
    env = envs.TransformedEnv(cartpole(), transform)
    return transform, env.reset()


def seed_generator():
    return _compat.seed_generator(7) == mdp().set_seed(7)


def gym_env():
    wrapped = gymnasium.make("CartPole-v1")
    return _compat.gym_env(envs.GymWrapper(wrapped)) is wrapped


def serial_envs():
    env = envs.SerialEnv(2, mdp)
    observed = env.reset()["observation"].tolist()
    return [int(each.current_state) for each in _compat.serial_envs(env)] == observed


def waiting_step():
    collector = Collector(mdp(), frames_per_batch=1, total_frames=1)
    _compat.waiting_step(collector).set("observation", torch.tensor(99))
    return int(next(iter(collector))["observation"]) == 99


def tensor_function():
    return _compat.tensor_function(envs.RewardScaling(1.0, 2.0))(ONE) == 3


def inverse_function():
    return _compat.inverse_function(envs.ObservationNorm(1.0, 2.0, in_keys=["x"]))(3 * ONE) == 1


def output_function():
    return _compat.output_function(envs.RewardScaling(1.0, 2.0))(TensorDict(reward=ONE))["reward"] == 3


def running_sums():
    sums = _compat.running_sums(after_reset(envs.VecNorm(["observation"], new_api=False))[0])
    return set(sums.keys()) == {"observation_sum", "observation_ssq", "observation_count"}


def running_counts():
    counts = _compat.running_counts(after_reset(envs.VecNormV2(["observation", "reward"]))[0])
    return counts["observation"] == 1 and counts["reward"] == 0


def buffers_of():
    buffer = ReplayBuffer(storage=(storage := ListStorage(1)))
    return _compat.buffers_of(storage) == [buffer] and not _compat.buffers_of(ListStorage(1))


def is_shared_by_a_collector():
    class Refusing(envs.Transform):
        def share_memory_(self):
            raise InterruptedError(_compat.is_shared_by_a_collector())

    def answer(share):
        with pytest.raises(InterruptedError) as stop:
            share(ReplayBuffer(storage=LazyTensorStorage(1), transform=Refusing()))
        return stop.value.args[0]

    by_collector = answer(lambda buffer: MultiSyncCollector([mdp], frames_per_batch=1, replay_buffer=buffer))
    return by_collector and not answer(ReplayBuffer.share)


def reads_previous_step():
    return _compat.reads_previous_step(envs.RewardSum()) and not _compat.reads_previous_step(envs.GrayScale())


def has_own_inverse():
    return _compat.has_own_inverse(envs.MultiAction()) and not _compat.has_own_inverse(envs.ActionScaling())


def stacked_frames():
    transform, data = after_reset(envs.CatFrames(3, dim=-1, in_keys=["observation"]))
    return torch.equal(_compat.stacked_frames(transform, "observation"), data["observation"])


def is_called_by_a_collector():
    answers = []
    env = mdp().append_transform(lambda step: answers.append(_compat.is_called_by_a_collector()) or step)
    env.rollout(1)
    outside = any(answers)
    next(iter(Collector(env, frames_per_batch=1)))
    return answers[-1] and not outside


def replace_seeding():
    env, seeds = mdp().append_transform(envs.StepCounter()), []

    def reset(tensordict, **options):
        seeds.append(options["seed"])
        return type(env)._reset(env, tensordict, **options)

    _compat.replace_seeding(env, seeds.append, reset)
    env.set_seed(1)
    env.reset(seed=2)
    return seeds == [1, 2]


def tensorboard_logger():
    writer = SimpleNamespace(log_dir="unused")
    return _compat.tensorboard_logger(writer).experiment is writer


def TrimmingTransform():
    class Trim(_compat.TrimmingTransform):
        def transform_fake_tensordict(self, fake):
            return fake.exclude(("next", "observation"))

    env = mdp().append_transform(Trim())
    step, following = env.step_and_maybe_reset(env.rand_action(env.reset()))
    return "observation" in following and "observation" not in step["next"]


def defined_in_compat():
    body = ast.parse(Path(_compat.__file__).read_text()).body
    names = [node.targets[0].id for node in body if isinstance(node, ast.Assign)]
    names += [node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    imports = [node for node in body if isinstance(node, ast.ImportFrom)]
    return [name for name in names if name[0] != "_"] + [
        alias.asname for node in imports for alias in node.names if alias.asname
    ]


@pytest.mark.parametrize("name", defined_in_compat())
def test_torchrl_still_has_it(name):
    advice = f"This TorchRL lacks or has changed the private name behind _compat.{name}"
    try:
        assert globals()[name](), advice
    except AttributeError as error:
        pytest.fail(f"{advice}: {error}")


def private_names(source):
    """Underscored attributes, overrides, imports and strings, with their lines."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            names = [] if ast.unparse(node.value) == "self" else [node.attr]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            paths = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
            theirs = [path for path in paths if path.startswith(("torchrl.", "tensordict."))]
            names = [part for path in theirs for part in path.split(".")]
        elif isinstance(node, ast.ClassDef):
            written = [ast.unparse(base).removeprefix("Trimming") for base in node.bases]
            bases = [getattr(module, name, None) for module in (envs, loggers) for name in written]
            used = {getattr(part, "attr", getattr(part, "name", "")) for part in ast.walk(node)}
            names = [name for name in used if any(base and hasattr(base, name or "") for base in bases)]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("attr", "attrgetter")):
            names = [part.value for part in node.args if isinstance(part, ast.Constant) and part.value]
        else:
            continue
        yield from ((name, node.lineno) for name in names if name[:1] == "_" and name[:2] != "__")


HOOKS = {
    "_step",
    "_reset",
    "_call",
    "_inv_call",
    "_set_seed",
    "_AcceptedKeys",
    "_forward_value_estimator_keys",
}
OF_NAMED_TUPLES = {"_replace", "_make", "_asdict", "_fields"}
OF_ALE_PY = {"_game", "_obs_type", "_action_set", "_frameskip"}
OF_NUMBA = {"_cache"}
OF_TORCH_AND_PYTHON = {"_assert_async", "_cdata", "_target", "_current_frames"}


def test_the_search_finds_each_kind_of_use():
    source = """
from torchrl._utils import logger
from tensordict.utils import _zip_strict
class Mine(Transform):
    def _reset_env_preprocess(self, env):
        return env._envs, getattr(env, "_env"), self._own
class Log(TensorboardLogger):
    def _create_experiment(self): ...
"""
    found = {name for name, _ in private_names(source)}
    assert found == {"_utils", "_zip_strict", "_reset_env_preprocess", "_envs", "_env", "_create_experiment"}


def test_no_other_module_uses_a_private_name():
    sources = {path: path.read_text() for path in Path(torchrl_stm.__file__).parent.rglob("*.py")}
    del sources[Path(_compat.__file__)]
    theirs = [path for each in (torchrl, tensordict) for path in Path(each.__file__).parent.rglob("*.py")]
    words = {word for path in theirs for word in re.findall(r"\b_\w+", path.read_text("utf-8"))}
    assert {"_carrier", "_envs"} <= words
    ours = {"_unbind"}
    allowed = ours | HOOKS | OF_NAMED_TUPLES | OF_ALE_PY | OF_NUMBA | OF_TORCH_AND_PYTHON
    found = [
        f"{path.name}:{line} {name}"
        for path, source in sources.items()
        for name, line in private_names(source)
        if name in words and name not in allowed
    ]
    assert not found, "Move these to _compat.py, or list them here if they are not TorchRL's or tensordict's"


def our_attributes_of_env_base():
    return [name for name in vars(envs.EnvBase) if "stm" in name]


class Spy(envs.Transform):
    def _reset(self, before, tensordict_reset):
        assert our_attributes_of_env_base() == []
        return tensordict_reset


def test_trees_leave_no_attribute_on_env_base_here_or_in_a_worker():
    def make():
        return mdp().append_transform(Spy())

    env = with_tree(envs.ParallelEnv(1, make, mp_start_method="fork"), leaf_transforms={Spy: "skip"})
    try:
        assert "tree" in env.reset() and "tree" in env.reset()
    finally:
        env.close()
    assert our_attributes_of_env_base() == []
