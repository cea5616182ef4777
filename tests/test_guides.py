"""The commands of the quick start and of every guide run as they are written, and print what the page shows."""

import shutil
import time
from pathlib import Path

import pytest

from tests.support.transcripts import Step, differences, outputs_of, steps_of

DOCS = Path(__file__).parent.parent / "docs"
PAGES = [DOCS / "quickstart.md", *sorted(DOCS.glob("guides/*.md"))]

pytestmark = pytest.mark.skipif(not shutil.which("curl"), reason="the guides need curl: apt-get install curl")


def wait_if_midnight_is_near():
    """Daily budgets would start afresh in the middle of a page."""
    if (left := -time.time() % 86400) < 60:
        time.sleep(left)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_shows_what_its_commands_print(page, tmp_path):
    wait_if_midnight_is_near()
    steps = steps_of(page.read_text("utf-8"))
    outputs = outputs_of(steps, tmp_path)
    assert any(step.shown for step in steps)
    assert not (found := differences(steps, outputs)), "\n".join(found)


@pytest.mark.parametrize(
    "shown",
    ["402 team_budget 600\n", "200 team_budget 500\n", "402 key_budget 500\n", "", "402 team_budget 500\nmore\n"],
)
def test_a_page_with_wrong_output_fails(shown, tmp_path):
    steps = steps_of(f"Run this:\n\n```console\n$ echo right\nright\n$ echo 402 team_budget 500\n{shown}```\n")
    [found] = differences(steps, outputs_of(steps, tmp_path))
    assert found.startswith("$ echo 402")


def test_a_command_that_complains_or_is_never_reached_fails(tmp_path):
    steps = [Step("no-such-command"), Step("exit"), Step("true")]
    assert len(differences(steps, outputs_of(steps, tmp_path))) == 2


def test_only_ids_and_times_may_differ():
    step = Step("report", "run 0123456789ab spent 0.000123456789 until 2026-12-22 00:00 UTC\n")
    assert not differences([step], ["run ba9876543210 spent 0.000123456789 until 2027-01-05 00:00 UTC\n"])
    assert differences([step], ["run 0123456789ab spent 0.000123456788 until 2026-12-22 00:00 UTC\n"])


def test_a_block_that_nothing_would_check_fails():
    with pytest.raises(AssertionError, match="nothing would check it"):
        steps_of("Run this:\n\n```sh\ncreditgate status\n```\n")
