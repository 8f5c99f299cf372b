"""Runs the manual's snippets, follows its links, and holds the docstrings to the code."""

import inspect
import re
from pathlib import Path

import pytest
import torch
from gymnasium.utils import seeding

import torchrl_stm
from torchrl_stm import theory, training
from torchrl_stm.models.stages import tracing

DOCS = Path(__file__).parents[1] / "docs"
SNIPPETS = {
    "forward-models.md": 3,
    "improve-a-trained-agent.md": 1,
    "rolling-tree.md": 1,
    "stock-modules.md": 1,
    "supported-envs.md": 1,
    "theory.md": 1,
    "workers-and-seeds.md": 1,
}


@pytest.fixture(autouse=True)
def _seed_gymnasium(monkeypatch):
    """The snippets do not seed their envs, which would draw a seed from the system."""
    np_random = seeding.np_random
    monkeypatch.setattr(seeding, "np_random", lambda seed=None: np_random(seed or 0))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S)


def run(code):
    torch.manual_seed(0)
    namespace = {"__name__": "snippet"}
    exec(code, namespace)
    return namespace


@pytest.mark.parametrize(("page", "index"), [(page, i) for page in SNIPPETS for i in range(SNIPPETS[page])])
def test_each_snippet_passes_its_own_assertion(page, index):
    snippets = blocks(page, "python")
    assert len(snippets) == SNIPPETS[page] and "\nassert " in snippets[index]
    run(snippets[index])


@pytest.mark.parametrize("page", ["../README.md", "emulator.md"])
def test_the_opening_example_passes_its_own_assertion(page):
    (snippet,) = blocks(page, "python")
    assert "\nassert " in snippet
    run(snippet)


@pytest.mark.parametrize("side", ["-", "+"])
def test_both_sides_of_the_diff_train(side):
    (diff,) = blocks("add-to-your-ppo.md", "diff")
    script = run("\n".join(line[1:] for line in diff.splitlines() if line[:1] in (side, " ", "")))
    assert ("tree" in script["batch"]) == (side == "+")
    assert script["losses"]["kl_approx"].abs() < 1e-6
    weights = list(script["net"].parameters())
    # The last bias shifts all live leaves alike, so in a tree with no terminal leaf its gradient is 0.
    assert all(weight.grad.abs().sum() > 1e-4 for weight in (weights[:-1] if side == "+" else weights))


def test_the_guide_lists_every_transform_that_is_applied():
    text = (DOCS / "supported-envs.md").read_text()
    assert not [kind for kind in tracing.PURE | tracing.NORMALISERS if f"`{kind.__name__}`" not in text]


@pytest.mark.parametrize("name", sorted(set(torchrl_stm.__all__) - {"TreeView"}))
def test_the_docstring_has_every_argument(name):
    kind = getattr(torchrl_stm, name)
    make = kind.__init__ if issubclass(kind, torch.nn.Module) else kind
    text = kind.__doc__
    if "The other arguments are those of `TreeExpansionTransform`" in text:
        text += torchrl_stm.TreeExpansionTransform.__doc__
    arguments = kind.__annotations__ if name == "ForwardModel" else inspect.signature(make).parameters
    public = {argument for argument in arguments if argument != "self" and argument[0] != "_"}
    assert public <= set(re.findall(r"^ +\**(\w+): ", text, re.M))


# The fields of `Settings` have their help tested as flags. The other three take no arguments of ours.
WITH_ARGUMENTS = {
    name: getattr(module, name)
    for module in (training, theory)
    for name in module.__all__
    if name not in ("Settings", "UsageError", "TrainingError", "CHAINS")
}


@pytest.mark.parametrize("named", WITH_ARGUMENTS.values(), ids=WITH_ARGUMENTS)
def test_the_docstrings_of_training_and_theory_name_every_argument(named):
    quoted = re.findall(r"`(\w+)`", named.__doc__) + re.findall(r"^ +(\w+): ", named.__doc__, re.M)
    assert set(inspect.signature(named).parameters) <= set(quoted)


@pytest.mark.parametrize("name", torchrl_stm.__all__)
def test_every_public_method_and_property_has_a_docstring(name):
    kind = getattr(torchrl_stm, name)
    inherited = {member for base in kind.__bases__ for member in dir(base)}
    members = {key: value for key, value in vars(kind).items() if key not in inherited and key[0] != "_"}
    attributes = inspect.get_annotations(kind)  # The class's own docstring has these.
    assert not [key for key, value in members.items() if key not in attributes and not value.__doc__]


@pytest.mark.parametrize("module", [torchrl_stm, training, theory])
def test_the_index_has_the_public_names_and_no_other(module):
    text = (DOCS / "api.md").read_text().split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", text, re.M))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(module.__all__)


def test_the_readme_leads_to_every_page():
    readme = (DOCS.parent / "README.md").read_text()
    assert not [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in readme]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda p: p.name
)
def test_every_link_within_the_project_leads_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https:)([^)"]+)', page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link
