"""`--all-packages` fails any test or file that is skipped, unless it is for what the machine has."""

import pytest

_OF_THE_MACHINE = ("needs a GPU", "this ale-py has the flag")


def pytest_addoption(parser):
    parser.addoption("--all-packages", action="store_true", help="fail what a missing package would skip")


def _failed_if_skipped(report, config):
    if config.getoption("all_packages") and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[-1]
        if not any(words in reason for words in _OF_THE_MACHINE):
            report.outcome, report.longrepr = "failed", f"--all-packages forbids this. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _failed_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _failed_if_skipped((yield), collector.config)


def pytest_runtest_setup(item):
    if item.get_closest_marker("torchvision"):
        try:
            import torchvision  # noqa: F401
        except (ImportError, RuntimeError) as error:  # The latter comes from a build for another torch.
            pytest.skip(f"needs torchvision: {error}")
