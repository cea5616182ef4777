"""`creditgate demo`: its tour, and the dashboard that it links to."""

import re

from playwright.sync_api import expect

from tests.admin.dashboard.support import go
from tests.support.processes import ADMIN_TOKEN, wait_for


def test_the_demo_refuses_one_user_and_fills_the_dashboard(page, commands):
    demo = commands.start("demo", "--port", 0, "--admin-port", 0)
    link = wait_for(lambda: re.search(r"Dashboard: +(\S+)\n", demo.log))[1]
    assert ADMIN_TOKEN not in demo.log
    assert re.findall(r"user=(\w+) +(\d+)", demo.log) == [("ana", "200"), ("ana", "402"), ("ben", "200")]
    assert "The provider saw 5 of those 7 calls, and billed 2000 credits." in demo.log

    page.goto(link)
    expect(page.locator("#refusals")).to_contain_text("team support (user=ana) has 100 left")
    expect(page.locator("#shared")).to_contain_text("department=customers")
    expect(page.locator(".team[data-key=support]")).to_contain_text("ana")
    expect(page.locator(".team[data-key=labs]")).to_contain_text("Shadow mode")
    go(page, "Keys")
    expect(page.locator(".key h3")).to_have_text(["campaign-bot", "help-desk-app"])
