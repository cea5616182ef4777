"""Every page and dialog is accessible, fits its screen, and shows a caller's markup as text."""

import re
from urllib.parse import quote

import pytest
from axe_playwright_python.base import AXE_SCRIPT
from playwright.sync_api import expect

from tests.admin.dashboard.support import MARKUP, PHONE, WIDE, finish, go, opened
from tests.support.processes import ADMIN_TOKEN

# The page behind a dialog is checked by itself. The script is loaded once, as that takes longer than a check.
RUN_AXE = """async () => {
  const { violations } = await axe.run(document.querySelector("dialog") ?? document, { resultTypes: ["violations"] });
  const grave = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
  return grave.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`));
}"""
OVERFLOWS = "[...document.querySelectorAll('html, dialog')].some((box) => box.scrollWidth > box.clientWidth)"


@pytest.fixture(scope="module")
def marked_call(site):
    """Puts markup wherever a caller or a lead can, and something in every list."""
    labels = f"user={quote(MARKUP[:100])}"
    key = site.api("keys", team="support", name=MARKUP[:100], budget="9 USD/day", labels={"feature": MARKUP})["key"]
    site.api("tokens", name=MARKUP[:100], role="viewer")
    site.api("grant", team="support", amount=1, labels={"user": MARKUP[:100]})
    site.start_session(key, MARKUP)
    for _ in range(2):
        site.call("labs-team-key")
        site.leave_uncertain("design-team-key")
    replies = [site.call(key, labels) for _ in range(3)]
    assert [reply.status_code for reply in replies] == [200, 200, 402]
    return replies[0].headers["x-creditgate-id"]


@pytest.mark.parametrize(("viewport", "scheme"), [(WIDE, "light"), (PHONE, "dark")], ids=["wide", "phone"])
def test_every_page_and_dialog(page, site, marked_call, viewport, scheme):
    def check(*marked):
        for selector in marked:
            expect(page.locator(selector)).to_contain_text(MARKUP[:100])
        assert page.locator(":is(main, dialog) :is(img, b)").count() == 0
        assert not re.search(r"\d\.\d{7}|NaN|undefined|null|false|\[object", page.inner_text("body"))
        assert not page.evaluate(OVERFLOWS)
        assert page.evaluate(RUN_AXE) == []

    def check_dialog(button, **choices):
        page.get_by_role("button", name=button).first.click()
        for name, value in choices.items():
            page.locator(f"dialog [name={name}]").select_option(value)
        check()
        page.keyboard.press("Escape")

    page.set_viewport_size(viewport)
    page.emulate_media(color_scheme=scheme)
    page.goto(site.url)
    page.evaluate(AXE_SCRIPT)
    background = {"light": "rgb(245, 245, 242)", "dark": "rgb(18, 21, 23)"}[scheme]
    expect(page.locator("body")).to_have_css("background-color", background)
    check()
    page.get_by_label("Admin token or JWT").fill(ADMIN_TOKEN)
    page.keyboard.press("Enter")

    expect(page.locator("#month .balance, #chart .plot")).to_have_count(2)
    check("#sessions", "#teams", "#refusals")
    check_dialog("Grant to support", budget="1")
    for button in ("Pause", "Stop", "Not billed", "Resolve many"):
        check_dialog(button)
    page.get_by_label("A call's id").fill(marked_call)
    page.keyboard.press("Enter")
    check("dialog")
    page.keyboard.press("Escape")

    go(page, "Spend")
    page.get_by_label("Group by").select_option("label")
    check("#report")
    go(page, "Log")
    check("#log")
    go(page, "Tokens")
    check("#tokens")
    check_dialog("Create token", role="lead")
    go(page, "Keys")
    check("#keys")
    for button in ("Create key", "Revoke", "Rotate"):
        check_dialog(button)
    finish(opened(page, f"Rotate {MARKUP[:100]}"), "Rotate")
    expect(page.get_by_label("Secret", exact=True)).to_be_focused()
    check()
