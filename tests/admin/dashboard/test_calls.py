"""Explaining one call, and resolving uncertain charges."""

from playwright.sync_api import expect

from tests.admin.dashboard.support import finish, opened


def test_a_call_is_explained_by_a_typed_id_or_one_on_the_page(page, site):
    charged = site.call("research-team-key", "feature=search").headers["x-creditgate-id"]
    refused = site.call("broke-team-key").headers["x-creditgate-id"]
    page.goto(site.link("viewer"))
    dialog = opened(page, f"Explain {refused}")
    expect(dialog).to_contain_text("team broke has 1 left")
    finish(dialog, "Close")

    page.get_by_label("A call's id").fill(f" {charged} ")
    page.keyboard.press("Enter")
    for text in ("Spent250 credits", "feature=search", "held +250"):
        expect(dialog).to_contain_text(text)
    finish(dialog, "Close")
    page.get_by_label("A call's id").fill("nothing")
    page.keyboard.press("Enter")
    expect(page.locator("#toast")).to_contain_text("No call has the id 'nothing'")


def test_charges_are_resolved_singly_by_ticks_and_by_team(page, site):
    site.api("resolve-all", outcome="void")
    single, ticked, also_ticked, spared = (site.leave_uncertain("research-team-key") for _ in range(4))
    other = site.leave_uncertain("design-team-key")
    page.goto(site.link())
    page.get_by_text("2 more").click()
    finish(opened(page, f"Not billed: {single}"), "Not billed")
    expect(page.locator(".charge:visible")).to_have_count(4)  # The list stays unfolded.

    dialog = opened(page, "Resolve many")
    for id in (spared, other):
        dialog.get_by_label(id).uncheck()
    dialog.get_by_label("Outcome").select_option("charged")
    finish(dialog, "Resolve")
    expect(page.locator("#toast")).to_have_text("Resolved 2 charges.")
    expect(page.locator(".charge")).to_have_count(2)

    opened(page, "Resolve many").get_by_label("Which").select_option("team:design")
    dialog.get_by_label("Outcome").select_option("void")
    finish(dialog, "Resolve")
    expect(page.locator(".charge")).to_have_count(1)
    states = [site.api(f"calls/{id}")["state"] for id in (single, ticked, also_ticked, spared, other)]
    assert states == ["voided", "posted", "posted", "uncertain", "voided"]
