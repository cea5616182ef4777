"""Reports over a range of days."""

from datetime import datetime
from zoneinfo import ZoneInfo

from playwright.sync_api import expect

from tests.admin.dashboard.support import go


def test_days_are_those_of_the_policys_time_zone(page, site):
    # It is already next year in Kiritimati.
    overview = site.api("overview") | {"now": "2025-12-31T11:00:00Z"}
    site.call("research-team-key").raise_for_status()
    page.route("**/api/overview", lambda route: route.fulfill(json=overview))
    page.goto(site.link("viewer"))
    go(page, "Spend")
    first, last = page.get_by_label("First day"), page.get_by_label("Last day")
    expect(first).to_have_value("2026-01-01")
    page.get_by_label("Period").locator("visible=true").select_option("lastMonth")
    expect(last).to_have_value("2025-12-31")
    expect(page.locator("#report")).to_contain_text("Nothing was spent")
    last.fill(datetime.now(ZoneInfo(overview["timezone"])).date().isoformat())
    page.get_by_label("Only").fill("team=research")
    page.keyboard.press("Enter")
    expect(page.locator("tbody th")).to_have_text(["research"])
    last.fill("2025-01-01")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#report")).to_have_text("The first day is after the last.")
