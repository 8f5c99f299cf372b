import runpy
from pathlib import Path
from statistics import mean


def test_it_learns():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "learned_model_cartpole.py"))
    scores = example["main"](example["Flags"](total_steps=5120))
    # Random play scores about 22.
    assert mean(scores[:30]) < 35 and mean(scores[-10:]) > 60
