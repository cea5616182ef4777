"""The first page: budgets, sessions and refusals, and what its buttons do."""

import re

from playwright.sync_api import expect

from tests.admin.dashboard.support import finish, go, opened, refresh
from tests.support.processes import ADMIN_TOKEN, wait_for
from tests.support.rig import reason


def test_a_refusal_appears_a_session_is_stopped_and_a_team_is_paused(page, site):
    session = site.start_session("research-team-key", "my-room")
    page.goto(site.link())
    expect(page.get_by_role("heading", name="research")).to_be_visible()
    assert page.url == site.url
    assert reason(site.call("broke-team-key")) == (402, "team_budget")
    finish(opened(page, "Stop my-room"), "Stop")
    expect(page.locator("#refusals")).to_contain_text("costs 250 credits; team broke has")
    wait_for(lambda: site.api(f"calls/{session}")["entries"][-1]["note"] == "the session ended (stopped)")
    refresh(page)
    expect(page.locator("#sessions")).not_to_contain_text("my-room")

    finish(opened(page, "Pause research"), "Pause")
    expect(page.locator(".team.paused h3")).to_have_text("research")
    assert reason(site.call("research-team-key")) == (402, "paused")
    page.get_by_role("button", name="Resume research").click()
    expect(page.locator(".team.paused")).to_have_count(0)
    assert site.call("research-team-key").status_code == 200


def test_each_kind_of_budget_is_shown_and_takes_a_grant(page, site):
    assert [site.call("ml-team-key", "user=ana").status_code for _ in range(2)] == [200, 402]
    page.goto(site.link())
    plain, per_user, shadow = (page.locator(".team[data-key=ml] .budget").nth(n) for n in range(3))
    expect(plain).to_contain_text(re.compile(r"1,750 left.*Runs out in \d+ min"))
    expect(per_user).to_contain_text(re.compile(r"Each user300 credits in any 5hana.*50 left"))
    expect(shadow).to_contain_text("Only model=essence-*Shadow")
    expect(page.locator(".team", has_text="Shadow mode").get_by_role("heading")).to_have_text("labs")

    def grant(button, budget, amount, user=None):
        dialog = opened(page, button)
        dialog.get_by_label("Budget", exact=True).select_option(index=budget)
        if user:
            dialog.get_by_label("For which user").fill(user)
        dialog.get_by_label("Amount").fill(amount)
        finish(dialog, "Grant")

    grant("Grant to ml", 1, "200", "ana")
    expect(per_user).to_contain_text("200 granted · 250 left")
    grant("Grant to ml", 0, "11")
    expect(plain).to_contain_text("11 granted")
    grant("Grant to ml", 2, "22")
    expect(shadow).to_contain_text("22 granted")
    grant("Grant to a shared budget", 0, "2.5")
    expect(page.locator("#shared")).to_contain_text("of 102.50 USD in total")
    assert site.call("ml-team-key", "user=ana").status_code == 200
    go(page, "Log")
    expect(page.locator("#log")).to_contain_text("grant ml 200 credits per 5h for user=anaby admin API")


def test_updates_spare_what_is_being_typed_and_run_no_report(page, site):
    asked = []
    page.on("request", lambda request: asked.append(request.url))

    def let_updates_pass():
        reports = sum("api/report" in url for url in asked)
        for _ in range(3):
            with page.expect_response("**/api/overview"):
                refresh(page)
            page.evaluate("() => { const then = performance.now() + 10_000; performance.now = () => then; }")
        assert sum("api/report" in url for url in asked) == reports

    def type_through_updates(field, text):
        field.fill(text)
        let_updates_pass()
        expect(field).to_have_value(text)
        expect(field).to_be_focused()

    page.goto(site.link())
    expect(page.locator("#month")).to_contain_text("USD")
    type_through_updates(opened(page, "Grant to research").get_by_label("Amount"), "12")
    page.keyboard.press("Escape")
    with page.expect_response("**/api/report?by=team*"):
        go(page, "Spend")
    type_through_updates(page.get_by_label("Only"), "user=a")


def test_by_keyboard_from_sign_in_to_sign_out(page, site):
    page.goto(site.url)
    page.get_by_label("Admin token or JWT").fill("wrong-✓")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("does not accept that token")
    page.keyboard.insert_text(ADMIN_TOKEN)
    page.keyboard.press("Enter")
    button = page.locator("[data-key=pause][data-subject=research]")
    button.focus()
    for keys, label in ((["Enter", "Escape"], "Pause"), (["Enter", "Tab", "Enter"], "Resume"), (["Enter"], "Pause")):
        with page.expect_response("**/api/overview"):
            for key in keys:
                page.keyboard.press(key)
        expect(button).to_have_text(label)
        expect(button).to_be_focused()
    page.reload()
    page.get_by_role("button", name="Sign out").press("Enter")
    expect(page.get_by_label("Admin token or JWT")).to_be_focused()
    assert page.evaluate("sessionStorage.length + localStorage.length") == 0


def test_loading_empty_and_error_states_and_rows_that_move(page, site):
    lists = "accounts", "providers", "teams", "shared", "sessions", "uncertain", "refusals", "warnings"
    nothing = {name: [] for name in lists} | {"now": "2026-12-21T10:00:00Z", "timezone": "UTC"}
    waiting = []
    page.route("**/api/overview", lambda route: waiting.append(route))
    page.route("**/api/chart*", lambda route: route.fulfill(json={"series": [], "others": None}))
    with page.expect_request("**/api/overview"):
        page.goto(site.link())
    expect(page.get_by_text("Reading the ledger")).to_be_visible()

    def answer(status=200, **changes):
        page.route("**/api/overview", lambda route: route.fulfill(status=status, json=nothing | changes))
        refresh(page)

    answer()
    expect(page.locator("#month")).to_contain_text("USD")
    expect(page.locator("#board .empty:visible")).to_have_count(6)
    message = "It costs 0.000123456 USD; team t has 1495.998466666 left."
    answer(refusals=[{"at": "2026-12-21T10:00:00Z", "message": message}])
    expect(page.locator(".refusal p")).to_have_text("It costs 0.00012 USD; team t has 1495.99 left.")
    answer(refusals=[{"at": "2026-12-21T10:00:00Z", "message": "It has 0.0001 left."}])
    expect(page.locator(".refusal p")).to_have_text("It has 0.0001 left.")
    account = {"account": "a/1", "unit": "USD", "balance": 0.0001, "enforced": True, "age_seconds": 1}
    answer(accounts=[account | {"burn_per_hour": 0.00002, "seconds_left": 18_000, "unexplained": 2}], warnings=["Odd."])
    expect(page.locator(".facts div")).to_have_text(
        ["Spent in the last hour0.00002 USD", "Time left5 h", "Unexplained2 USD"]
    )
    expect(page.get_by_role("alert")).to_have_text("Odd.")
    answer(503, error="The gateway cannot reach its ledger.")
    expect(page.get_by_role("alert")).to_contain_text("cannot reach its ledger")
    expect(page.locator("#board.stale")).to_be_visible()

    for rooms in ("abc", "cab", "bca", "dbe"):
        row = {"started": "2026-12-21T10:00:00Z", "per_minute": 4, "spent": 1, "unit": "credits", "state": "live"}
        answer(sessions=[row | {"id": room, "room": room, "team": "t"} for room in rooms])
        expect(page.locator(".session p")).to_have_text([f"t {room}" for room in rooms])
        if rooms == "abc":
            page.get_by_label("Stop b").focus()
        expect(page.get_by_label("Stop b")).to_be_focused()
    answer()
    expect(page.get_by_role("heading", name="Live sessions")).to_be_focused()
    expect(page.get_by_role("alert")).to_be_hidden()
    waiting[0].abort()
