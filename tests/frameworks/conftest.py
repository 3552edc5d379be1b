"""These need the real PyTorch and JAX. With --frameworks none may be skipped; without it none is collected."""

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"a test of the frameworks was skipped: {report.longrepr}"
    return report
