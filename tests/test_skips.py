import subprocess
import sys
from pathlib import Path

FILES = {
    "test_file.py": "pytest.importorskip('no_such_package')",
    "test_calls.py": """
def test_inside(): pytest.importorskip('no_such_package')
@pytest.mark.skipif(True, reason='needs gcc')
def test_marked(): pass
@pytest.mark.skipif(True, reason='needs a GPU')
def test_gpu(): pass
""",
}


def test_all_packages_fails_every_skip_but_that_for_a_gpu(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(f"import pytest\n{text}")

    def summary(*flags):
        words = "-m", "pytest", "-q", "-p", "skips", "--continue-on-collection-errors", *flags
        plugins = {"PYTHONPATH": str(Path(__file__).parent), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        ran = subprocess.run([sys.executable, *words], cwd=tmp_path, env=plugins, capture_output=True)
        return ran.returncode, ran.stdout.decode().splitlines()[-1].partition(" in ")[0]

    assert summary() == (0, "4 skipped")
    assert summary("--all-packages") == (1, "1 failed, 1 skipped, 2 errors")
