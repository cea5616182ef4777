"""The dashboard in headless Chromium, against the real demo."""

import os
import re
import shutil
from types import SimpleNamespace

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.admin import SESSION, START_SESSION
from tests.support.processes import ADMIN_TOKEN, Commands, wait_for
from tests.support.rig import GENERATE, reason

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = "<img src=x onerror=alert(1)><b>" + "w" * 80

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed: run `apt-get install chromium`")
    with sync_playwright() as playwright:
        # Chromium's sandbox cannot run as root.
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS, chromium_sandbox=os.geteuid() != 0)


@pytest.fixture(scope="module")
def demo(browser, tmp_path_factory):
    commands = Commands(tmp_path_factory.mktemp("demo"), "")
    try:
        process = commands.start("demo", "--port", 0, "--admin-port", 0)
        printed = wait_for(lambda: re.search(r"curl -i (http://[^/]+).*\nDashboard: +(\S+)#token=(\S+)\n", process.log))
        assert ADMIN_TOKEN not in process.log
        headers = {"api-secret": "demo-you-key"}
        with httpx.Client(base_url=printed[1], headers=headers, timeout=30, verify=False, trust_env=False) as client:
            yield SimpleNamespace(
                client=client, url=printed[2], token=printed[3], link=f"{printed[2]}#token={printed[3]}"
            )
    finally:
        commands.close()


@pytest.fixture
def page(browser, demo):
    """Fails its test on a script error, a breach of the content policy, or a request to another host."""
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(demo.url) or faults.append(request.url))
    yield page
    page.close()
    assert faults == []


def refresh(page):
    """As on coming back to the tab, which spares the wait for the next update."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def press(page, name, confirmation):
    page.get_by_role("button", name=name).click()
    page.get_by_role("dialog").get_by_role("button", name=confirmation, exact=True).click()


def test_a_refusal_appears_a_session_is_stopped_and_a_team_is_paused(page, demo):
    page.goto(demo.link)
    expect(page.get_by_role("heading", name="research")).to_be_visible()
    assert page.url == demo.url
    session = demo.client.post(START_SESSION, json=SESSION | {"room_name": "my-room"}).headers["x-creditgate-id"]
    assert reason(demo.client.post(GENERATE, json={"model": "expression-2"})) == (402, "team_budget")
    expect(page.locator("#refusals")).to_contain_text("costs 2000 credits; team you has")

    press(page, "Stop my-room", "Stop")
    expect(page.locator("#sessions")).not_to_contain_text("my-room")
    story = page.request.get(f"{demo.url}api/calls/{session}", headers={"authorization": f"Bearer {demo.token}"})
    assert story.json()["entries"][-1]["note"] == "the session ended (stopped)"

    press(page, "Pause you", "Pause")
    expect(page.locator(".team.paused h3")).to_have_text("you")
    assert reason(demo.client.post(GENERATE, json={})) == (402, "paused")
    page.get_by_role("button", name="Resume you").click()
    expect(page.locator(".team.paused")).to_have_count(0)
    assert demo.client.post(GENERATE, json={}).status_code == 200

    press(page, "Not billed", "Not billed")
    expect(page.locator("#uncertain")).to_have_text("Nothing to resolve.")


def test_by_keyboard_from_sign_in_to_sign_out(page, demo):
    page.goto(demo.url)
    page.get_by_label("Admin token").fill("wrong-✓")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("does not accept that token")
    page.keyboard.insert_text(demo.token)
    page.keyboard.press("Enter")
    button = page.locator("[data-subject=research]")
    button.focus()
    for keys, label in ((["Enter", "Escape"], "Pause"), (["Enter", "Tab", "Enter"], "Resume"), (["Enter"], "Pause")):
        with page.expect_response("**/api/overview"):
            for key in keys:
                page.keyboard.press(key)
        expect(button).to_have_text(label)
        expect(button).to_be_focused()
    page.reload()
    page.get_by_role("button", name="Sign out").press("Enter")
    expect(page.get_by_label("Admin token")).to_be_focused()
    assert page.evaluate("sessionStorage.length + localStorage.length") == 0


def test_a_callers_text_stays_text_and_fits_a_phone_in_the_dark(page, demo):
    demo.client.post(START_SESSION, json=SESSION | {"room_name": MARKUP}).raise_for_status()
    page.set_viewport_size({"width": 320, "height": 640})
    page.emulate_media(color_scheme="dark")
    page.goto(demo.link)
    expect(page.locator("#sessions")).to_contain_text(MARKUP)
    assert page.locator("main img, main b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    assert not re.search(r"\d\.\d{7}|NaN|undefined|null", page.inner_text("main"))
    expect(page.locator("body")).to_have_css("background-color", "rgb(18, 21, 23)")


def test_loading_empty_and_error_states_and_rows_that_move(page, demo):
    nothing = {name: [] for name in ("accounts", "providers", "teams", "sessions", "uncertain", "refusals")}
    waiting = []
    page.route("**/api/overview", lambda route: waiting.append(route))
    page.route("**/api/chart*", lambda route: route.fulfill(json={"series": [], "others": None}))
    with page.expect_request("**/api/overview"):
        page.goto(demo.link)
    expect(page.get_by_text("Reading the ledger")).to_be_visible()

    def answer(status=200, **changes):
        page.route("**/api/overview", lambda route: route.fulfill(status=status, json=nothing | changes))
        refresh(page)

    answer()
    expect(page.locator("#board .empty:visible")).to_have_count(6)
    message = "It costs 0.000123456 USD; team t has 1495.998466666 left."
    answer(now="2026-12-21T10:00:00Z", refusals=[{"at": "2026-12-21T10:00:00Z", "message": message}])
    expect(page.locator(".refusal p")).to_have_text("It costs 0.00012 USD; team t has 1495.99 left.")
    answer(now="2026-12-21T10:00:00Z", refusals=[{"at": "2026-12-21T10:00:00Z", "message": "It has 0.0001 left."}])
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
        answer(now=row["started"], sessions=[row | {"id": room, "room": room, "team": "t"} for room in rooms])
        expect(page.locator(".session p")).to_have_text([f"t {room}" for room in rooms])
        if rooms == "abc":
            page.get_by_label("Stop b").focus()
        expect(page.get_by_label("Stop b")).to_be_focused()
    answer()
    expect(page.get_by_role("heading", name="Live sessions")).to_be_focused()
    expect(page.get_by_role("alert")).to_be_hidden()
    waiting[0].abort()
