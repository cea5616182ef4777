"""pytest hooks that end a run by saying what it skipped. With `FAIL_ON_SKIP=1`, a skip is a failure."""

import os
from collections import Counter

import pytest


def _reason(report):
    return report.longrepr[2].removeprefix("Skipped: ")


def _fail_if_skipped(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("FAIL_ON_SKIP") == "1":
        report.outcome, report.longrepr = "failed", f"FAIL_ON_SKIP forbids this skip: {_reason(report)}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    result = yield
    if reasons := Counter(map(_reason, terminalreporter.stats.get("skipped", []))):
        terminalreporter.section("what was skipped", yellow=True)
        for reason, count in reasons.most_common():
            terminalreporter.line(f"{count} skipped: {reason}")
    return result
