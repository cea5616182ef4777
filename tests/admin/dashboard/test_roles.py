"""What each role sees and does."""

import csv
import time

from joserfc import jwt
from playwright.sync_api import expect

from tests.admin.dashboard.support import finish, go, opened, refresh, take_secret


def offered(page):
    return set(page.locator("[data-action]").evaluate_all("all => all.map((button) => button.dataset.action)"))


def test_a_lead_creates_a_key_uses_it_rotates_it_and_downloads_a_report(page, site):
    site.call("research-team-key").raise_for_status()
    page.goto(site.link("lead", "sales"))
    expect(page.locator("#who")).to_contain_text("lead of sales")
    expect(page.locator(".team h3")).to_have_text(["sales"])
    expect(page.locator("#accounts-card")).to_be_hidden()
    expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Overview", "Spend", "Keys", "Log"])
    assert offered(page) == {"download"}

    go(page, "Keys")
    dialog = opened(page, "Create key")
    dialog.get_by_label("Name").fill("crm")
    dialog.get_by_label("Expires").select_option("30d")
    dialog.get_by_label("Labels").fill("feature=leads\nuser = u42")
    dialog.get_by_label("Budget").fill("plenty")
    finish(dialog, "Create")
    expect(dialog.get_by_role("alert")).to_contain_text("not an amount")
    dialog.get_by_label("Budget").fill("750")
    finish(dialog, "Create")
    first = take_secret(page)
    assert site.call(first).status_code == 200
    for text in ("crm", "user=u42", "expires in", "of 750 credits in total"):
        expect(page.locator(".key")).to_contain_text(text)

    opened(page, "Rotate crm").get_by_label("Grace").select_option("1h")
    finish(dialog, "Rotate")
    second = take_secret(page)
    expect(page.locator(".key")).to_contain_text("Old secret works for")
    assert [site.call(key).status_code for key in (first, second, second)] == [200, 200, 402]
    assert not any(secret in page.content() for secret in (first, second))

    go(page, "Spend")
    expect(page.locator("tbody tr")).to_have_text(["sales 3750 credits7.50"])
    page.get_by_label("Group by").select_option("key")
    expect(page.locator("tbody th")).to_contain_text(["crm"])
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    [row] = csv.DictReader(download.value.path().read_text().splitlines())
    assert (row["key_name"], row["spent"], float(row["usd"])) == ("crm", "750", 7.5)

    go(page, "Keys")
    finish(opened(page, "Revoke crm"), "Revoke")
    expect(page.locator("#keys")).to_contain_text("No key is active")
    assert [site.call(key).status_code for key in (first, second)] == [401, 401]


def test_a_viewer_pastes_a_jwt_and_is_shown_no_action(page, site, listed_origin, issuer_key):
    def sign_in(group):
        claims = {"iss": listed_origin, "aud": "creditgate", "exp": int(time.time()) + 600}
        person = {"email": "vera@example.com", "groups": [group]}
        token = jwt.encode({"alg": "ES256", "kid": issuer_key.kid}, claims | person, issuer_key)
        page.get_by_label("Admin token or JWT").fill(token)
        page.keyboard.press("Enter")

    site.api("keys", team="design", name="seen-by-viewer")
    site.start_session("design-team-key", "watched")
    for _ in range(2):
        site.leave_uncertain("design-team-key")
    page.goto(site.url)
    sign_in("visitors")
    expect(page.get_by_role("alert")).to_contain_text("gives you no role")
    sign_in("finance")
    expect(page.locator("#who")).to_have_text("Signed in as vera@example.com (JWT) viewer")
    for title, text in (("Overview", "watched"), ("Spend", "design"), ("Keys", "seen-by-viewer"), ("Log", "create")):
        go(page, title)
        expect(page.locator(".page:visible")).to_contain_text(text)
    assert offered(page) == {"explain", "download"}
    page.goto(f"{site.url}#tokens")
    expect(page.locator("#overview-page")).to_be_visible()


def test_an_admin_makes_a_token_whose_holder_sees_less_until_it_is_revoked(page, site):
    page.goto(site.link())
    go(page, "Tokens")
    dialog = opened(page, "Create token")
    dialog.get_by_label("Name").fill("Lee")
    dialog.get_by_label("Role").select_option("lead")
    dialog.get_by_label("Team", exact=True).select_option("labs")
    finish(dialog, "Create")
    token = take_secret(page)
    expect(page.locator(".token", has_text="Lee")).to_contain_text("lead of labs")

    page.goto(f"{site.url}#token={token}")
    expect(page.locator("#who")).to_contain_text("Lee")
    assert "research" not in page.content()

    admin = page.context.new_page()
    admin.goto(site.link())
    go(admin, "Tokens")
    finish(opened(admin, "Revoke Lee"), "Revoke")
    expect(admin.locator("#toast")).to_have_text("The token is revoked.")
    admin.close()
    refresh(page)
    expect(page.get_by_label("Admin token or JWT")).to_be_focused()
