"""These need the real PyTorch and JAX. With --frameworks none may be skipped; without it none is collected."""

import os

import pytest

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # compiling is most of these tests' time


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"a test of the frameworks was skipped: {report.longrepr}"
    return report
