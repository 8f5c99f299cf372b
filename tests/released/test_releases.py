"""What a release offered and stored goes on working. `record.py` made each folder, with that release."""

import importlib
import itertools
import json
import lzma
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from ale_py import roms
from torchrl.envs.utils import check_env_specs

from tests.released import public_classes, record
from tests.training.runs import command
from torchrl_stm import TreeView

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def names(release):
    return json.loads((release / "names.json").read_text())


def stored(release):
    return pickle.loads(lzma.decompress((release / "objects.pickle.xz").read_bytes()))


def cases(*wanted):
    """Each of those entries, with each release that has it."""
    found = [(release, name) for release in RELEASES for name in wanted if name in stored(release)]
    assert {name for _, name in found} == set(wanted)
    return pytest.mark.parametrize(("release", "name"), found, ids=lambda part: getattr(part, "name", part))


def test_public_names_take_the_same_arguments(release):
    today = record.public_api()
    for name, old in names(release)["api"].items():
        assert name in today, f"{name} is gone"
        # An argument that was required may gain a default, since every old call gives it.
        given = {argument for argument, _, default in old if default is None}
        new = [
            [argument, kind, None if argument in given else default]
            for argument, kind, default in today[name]
        ]
        assert [argument for argument in old if argument not in new] == [], name
        positional = [argument for argument in old if argument[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        required = [n for n in new if n not in old and n[2] is None and not n[1].startswith("VAR")]
        assert required == [], name


def test_modules_still_import(release):
    for name in names(release)["modules"]:
        if "triton" not in name or importlib.util.find_spec("triton"):
            assert importlib.import_module(name).__doc__, name


@pytest.mark.parametrize("name", record.COMMANDS)
def test_flags_are_still_there(release, name):
    assert set(names(release)["flags"][name]) <= set(record.flags(name))


@cases(*record.RUNS)
def test_a_run_evaluates_resumes_and_plots(release, name, tmp_path):
    is_mujoco = name == "mujoco_run"
    if is_mujoco:
        pytest.importorskip("mujoco")
    run, expected = shutil.copytree(release / name, tmp_path / "run"), stored(release)[name]
    assert record.scores_of(run) == pytest.approx(expected["scores"], rel=0, abs=1e-3 * is_mujoco)
    command("plot", run, "--out", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    torch.testing.assert_close(record.resumed_weights(run), expected["resumed"], rtol=0, atol=1e-4)


@cases("atari", "gym", "tabular", "held", "masked")
def test_a_pickled_env_and_actor_go_on_alike(release, name):
    saved = stored(release)[name]
    torch.testing.assert_close(
        record.play(*pickle.loads(saved["whole"]))[0], saved["logits"], rtol=0, atol=1e-4
    )


@cases("atari", "gym", "held")
def test_state_dicts_go_on_alike(release, name):
    saved, (env, actor) = stored(release)[name], getattr(record, name)()
    env.reset()
    for part, state in zip((env.base_env, env, actor), pickle.loads(saved["states"]), strict=True):
        part.load_state_dict(state)
    step = pickle.loads(saved["whole"])[2] if name != "gym" else record.restart(env)
    torch.testing.assert_close(record.play(env, actor, step)[0], saved["from_states"], rtol=0, atol=1e-4)


@cases("atari", "gym", "tabular", "held", "masked")
def test_a_pickled_env_still_matches_its_specs(release, name):
    check_env_specs(pickle.loads(stored(release)[name]["whole"])[0])


@cases(*record.GREEDY_AGENTS)
def test_unpickled_agent_reproduces_logits_and_rewards(release, name):
    saved = stored(release)[name]
    actual, _ = record.play_greedily(*pickle.loads(saved["whole"]))
    torch.testing.assert_close(actual, saved["expected"], rtol=0, atol=1e-4)
    check_env_specs(pickle.loads(saved["whole"])[0])


@cases("rolling")
def test_rolling_tree_state_dict_reproduces_logits_and_rewards(release, name):
    saved, (env, actor) = stored(release)[name], record.GREEDY_AGENTS[name]()
    step = pickle.loads(saved["whole"])[2]
    env.reset()
    for module, state in zip((env.base_env, env, actor), pickle.loads(saved["states"]), strict=True):
        module.load_state_dict(state)
    actual, _ = record.play_greedily(env, actor, step)
    torch.testing.assert_close(actual, saved["expected"], rtol=0, atol=1e-4)


@cases("warm_reset")
@pytest.mark.parametrize("source", ["pickle", "state_dict"])
def test_warm_reset_env_reproduces_later_games(release, name, source):
    saved = stored(release)[name]
    if source == "pickle":
        env = pickle.loads(saved["whole"])
    else:
        env = record.create_warm_reset_env()
        env.load_state_dict(pickle.loads(saved["states"]))
    assert record.play_whole_games(env, 2) == saved["checksums"]


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in stored(release).get("classes", ())],
    ids=lambda value: getattr(value, "name", value),
)
def test_unpickled_public_class_has_all_attributes_and_same_output(release, name):
    saved = stored(release)["classes"][name]
    instance = pickle.loads(saved["pickle"])
    current = pickle.loads(pickle.dumps(public_classes.create_instance(name, release / "rolling_run")))
    assert type(instance) is type(current)
    assert list(find_missing_attributes(instance, current, name, set())) == []
    actual = public_classes.compute_output(name, instance)
    if isinstance(actual, str):
        assert actual == saved["output"]
    else:
        torch.testing.assert_close(actual, saved["output"], rtol=0, atol=1e-4)


def find_missing_attributes(loaded, current, path, visited_ids):
    """Yields the attributes of this package's objects under `current` that `loaded` lacks."""
    if id(current) in visited_ids or type(loaded) is not type(current) or isinstance(current, type):
        return
    visited_ids.add(id(current))
    is_from_package = type(current).__module__.startswith("torchrl_stm")
    if isinstance(current, dict):
        children = [(key, loaded[key], value) for key, value in current.items() if key in loaded]
    elif isinstance(current, list | tuple):
        children = zip(itertools.count(), loaded, current)
    elif is_from_package or isinstance(current, torch.nn.Module):
        attributes = getattr(current, "__dict__", {})
        if is_from_package:
            yield from (f"{path}.{key}" for key in attributes if not hasattr(loaded, key))
        children = [
            (key, vars(loaded)[key], value) for key, value in attributes.items() if key in vars(loaded)
        ]
    else:
        return
    for key, loaded_child, current_child in children:
        yield from find_missing_attributes(loaded_child, current_child, f"{path}.{key}", visited_ids)


def test_recorder_covers_all_public_classes():
    packages = map(importlib.import_module, record.PACKAGES)
    exported = {name: getattr(package, name) for package in packages for name in package.__all__}
    classes = {name for name, value in exported.items() if isinstance(value, type)}
    # A Lifecycle holds a running collector, and cannot be pickled.
    assert classes - {"Lifecycle"} <= public_classes.CASES.keys()


@pytest.mark.parametrize("source", ["pickle", "state_dict"])
def test_buffer_saved_with_uncompressed_trees_opens_and_wraps(source):
    """b6c2578 saved `create_filled_buffer()` and its `state_dict()` like this on TorchRL 0.15.1."""
    path = Path(__file__).with_name("b6c2578") / "uncompressed_buffer.pickle.xz"
    buffer, state = pickle.loads(lzma.decompress(path.read_bytes()))
    if source == "state_dict":
        buffer = public_classes.create_buffer()
        buffer.load_state_dict(state)
    assert "frames" in buffer.storage[:]["tree"]
    expected = public_classes.extend_and_read(public_classes.create_filled_buffer())
    torch.testing.assert_close(public_classes.extend_and_read(buffer), expected)
    compressed = public_classes.create_buffer()
    compressed.extend(buffer[:])
    assert compressed.transform[0].nbytes > 0 and (compressed[:]["tree"] == buffer[:]["tree"]).all()


@cases("buffer")
def test_a_replay_buffer_gives_its_trees_back_and_takes_more(release, name):
    steps, (env, actor) = record.buffer(), record.held()
    for part, state in zip((steps, actor), pickle.loads(stored(release)[name]), strict=True):
        part.load_state_dict(state)
    record.fill(steps, env, actor)
    old, new = steps[:8], steps[8:]
    assert len(steps) == 16 and old["logits"].std(-1).any()
    torch.testing.assert_close(actor(old.select("tree"))["logits"], old["logits"], rtol=0, atol=1e-4)
    assert torch.equal(old["tree", "frames"][::4], new["tree", "frames"][::4])


@cases("trees")
@pytest.mark.parametrize("kind", [kind for kind in record.TREES if kind != "sampled"])
def test_seeded_play_gives_the_same_trees_and_logits(release, name, kind):
    """A copied env's samples are others for the same seed. test_gym_copy.py checks their distribution."""
    torch.testing.assert_close(record.seeded_trees(kind), stored(release)[name][kind])


def test_outcomes_that_a_pickled_env_does_not_record_are_not_taken_for_choices():
    env, actor, _ = pickle.loads(stored(Path(__file__).with_name("7dd7e8b"))["tabular"]["whole"])
    with pytest.raises(ValueError, match="new TreeExpansionTransform"):
        TreeView(env.reset()["tree"]).action_values(actor.leaf_net)


@pytest.mark.parametrize("game", ["breakout", "kung_fu_master", "skiing"])
def test_nothing_stored_holds_a_rom(game):
    assert record.contains_rom_bytes(roms.get_rom_path(game).read_bytes(), game)
    files = [path for kind in ("*.pt", "*.xz") for path in Path(__file__).parent.rglob(kind)]
    assert len(files) >= 3
    for path in files:
        content = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        assert not record.contains_rom_bytes(content, game), path
