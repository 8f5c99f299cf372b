"""The diffs in docs/learn-from-trees.md and docs/learn-from-the-rolling-tree.md."""

import pytest

from tests.test_integration_docs import _seed_gymnasium, blocks, run  # noqa: F401


@pytest.mark.parametrize("page", ["learn-from-trees.md", "learn-from-the-rolling-tree.md"])
@pytest.mark.parametrize("side", ["-", "+"])
def test_both_sides_train_both_networks(page, side):
    (diff,) = blocks(page, "diff")
    lines = [line[1:] for line in diff.splitlines() if line[:1] in (side, " ", "")]
    loop = next(index for index, line in enumerate(lines) if line.startswith("for batch in"))
    before, after = run("\n".join(lines[:loop])), run("\n".join(lines))
    for network in "policy", "value":
        assert not before[network][0].weight.equal(after[network][0].weight)
    # Random play drops the pole within about 22 steps.
    assert (after["batch"]["step_count"].max() > 100) == (side == "+")
