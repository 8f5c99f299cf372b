import numpy as np
import pytest
import torch
from matplotlib.image import imread

from tests.training.runs import command
from torchrl_stm import TreeView
from torchrl_stm.training import Settings, UsageError, draw_tree, load_agent
from torchrl_stm.training.figures.plots import plot_runs
from torchrl_stm.training.store.folder import FIRST_METRICS, RunFolder


def logged_run(path, scores, variance=1.0, **changes):
    folder = RunFolder(path)
    path.mkdir(parents=True)
    settings = Settings.from_preset(**{"depth": 1} | changes)
    folder.create(settings, hardware={}, task=settings.game, metrics=FIRST_METRICS)
    steps = range(100, 100 * len(scores) + 1, 100)
    empty = dict.fromkeys(folder.metrics.columns)
    for table in (folder.games, folder.metrics):
        table.roll_back(0)
    folder.games.append(
        {"step": n, "seconds": n / 50, "score": s} for n, s in zip(steps, scores, strict=True)
    )
    folder.metrics.append(empty | {"step": n, "gradient_variance": variance} for n in steps)
    return folder


def line_named(axes, label):
    (line,) = [line for line in axes.lines if line.get_label() == label]
    return line


def test_seeds_share_a_line_and_a_band(tmp_path):
    logged_run(tmp_path / "a", [0] * 20 + [2] * 20, seed=0)
    logged_run(tmp_path / "b", [0] * 20 + [6] * 25, seed=1)
    logged_run(tmp_path / "c", [9] * 10, beta=3)
    by_step, by_time = plot_runs([tmp_path, tmp_path / "a"]).axes
    assert line_named(by_step, "depth 1 (2 seeds)").get_xydata()[[0, -1]].tolist() == [[100, 0], [4000, 4]]
    assert line_named(by_time, "depth 1 (2 seeds)").get_xdata()[-1] == 80
    assert line_named(by_step, "depth 1, beta 3").get_xydata()[-1].tolist() == [1000, 9]
    assert max(line.get_xdata().max(initial=0) for line in by_step.lines) == 4500
    band = by_step.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 4000, 1]) == {2, 6}


def test_held_runs_are_labelled_by_their_hold(tmp_path):
    logged_run(tmp_path / "held", [5] * 10, depth=8, hold=8)
    logged_run(tmp_path / "plain", [1] * 10)
    by_step = plot_runs([tmp_path]).axes[0]
    assert [line_named(by_step, label).get_ydata()[-1] for label in ("depth 8, hold 8", "depth 1")] == [5, 1]


def test_depth_plots_take_the_end_of_each_run(tmp_path):
    for depth in range(3):
        logged_run(tmp_path / str(depth), [0] * 7 + [depth + 1] * 3, variance=10.0**-depth, depth=depth)
    _, _, score, variance, _ = plot_runs([tmp_path]).axes
    assert line_named(score, "PPO").get_xydata().tolist() == [[0, 1]]
    assert line_named(score, "SoftTreeMax").get_xydata().tolist() == [[1, 2], [2, 3]]
    assert line_named(variance, "SoftTreeMax").get_ydata() == pytest.approx([0.1, 0.01])


def test_the_command_writes_a_picture_and_names_what_it_leaves_out(finished_run, tmp_path, capsys, refused):
    young = logged_run(tmp_path / "young", [])
    command("plot", finished_run, young.path, "--out", tmp_path / "new földer" / "plot.png")
    assert imread(tmp_path / "new földer" / "plot.png").std() > 0
    assert "young has not finished a game" in capsys.readouterr().err
    assert "nothing to plot" in refused("plot", young.path)


def test_a_resaved_table_reads_the_same_and_a_broken_one_is_named(tmp_path, capsys):
    games = logged_run(tmp_path / "run", [1, 2]).games
    rows, text = list(games.rows()), games.path.read_text()
    games.path.write_text(text + ",,\n", encoding="utf-8-sig", newline="\r\n")
    assert list(games.rows()) == rows
    games.path.write_text(text[:-3])
    assert list(games.rows()) == rows[:-1] and "cut off" in capsys.readouterr().err
    games.path.write_text(text.replace("200,4,2", "200,4,two"))
    with pytest.raises(UsageError, match=r"games\.csv, line 3"):
        list(games.rows())


def test_a_drawn_tree_shows_each_actions_best_leaves(finished_run):
    agent = load_agent(finished_run, device="cpu")
    env = agent.make_env()
    step = env.reset()[0]
    figure = draw_tree(step, agent.actor, action_names=env.action_names, max_leaves=1)

    tree = TreeView(step["tree"])
    with torch.no_grad():
        policy = agent.actor(step)["logits"].softmax(-1)
        scores = tree.rewards / 0.99**3 + agent.actor.leaf_net(tree.observations()).mean(-1)
    root, *rows = figure.axes
    np.testing.assert_allclose(root.images[0].get_array()[..., 0], step["pixels"][-1] / 255)
    for action, (label, leaf) in enumerate(zip(rows[::2], rows[1::2], strict=True)):
        assert label.texts[0].get_text() == f"{env.action_names[action]}  {policy[action]:.1%}"
        assert leaf.get_title().startswith(f"score {scores[tree.probabilities[:, action] > 0].max():.3f}")
    with pytest.raises(ValueError, match="one tree"):
        draw_tree(agent.make_env(2).reset(), agent.actor)
