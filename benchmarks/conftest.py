"""Shared fixtures. Each benchmark reports its figures beside a peer measured in the same run."""

import time

import pytest
import torch

_FIGURES = pytest.StashKey[list[str]]()


def pytest_addoption(parser):
    parser.addoption("--depth-plot", metavar="PNG", help="where to draw a tree's cost against its depth")
    parser.addoption("--peak-memory", action="store_true", help="also run a PPO iteration at depth 8")


@pytest.fixture(scope="session")
def device():
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def clock(device):
    """Returns a function that gives the time in seconds, once the device has finished its work."""

    def now():
        if device.type == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()

    return now


@pytest.fixture
def one_thread_clock(device, clock, set_threads):
    """On a CPU, the processor time of one thread, which other work on the machine disturbs less."""
    return time.process_time if device.type == "cpu" else clock


@pytest.fixture
def set_threads():
    """`torch.set_num_threads`, undone after the test. It starts at one thread."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def report(request, benchmark):
    """Returns a function that adds named figures to the summary and to `--benchmark-json`."""

    def add(label, **figures):
        benchmark.extra_info[label] = figures
        shown = "  ".join(f"{name}={_rounded(value)}" for name, value in figures.items())
        line = f"{label:<38}{shown}"
        print(line, flush=True)  # With -s, an interrupted run still shows what it measured.
        request.config.stash.setdefault(_FIGURES, []).append(line)

    return add


def _rounded(value):
    if not isinstance(value, float):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def pytest_terminal_summary(terminalreporter, config):
    if lines := config.stash.get(_FIGURES, []):
        terminalreporter.section("figures")
        for line in lines:
            terminalreporter.write_line(line)
