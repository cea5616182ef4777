"""A running gateway for the dashboard to show, and the steps that several tests take."""

import httpx

from tests.support.admin import SESSION, START_SESSION
from tests.support.processes import ADMIN_TOKEN
from tests.support.rig import GENERATE

MARKUP = "<img src=x onerror=alert(1)><b>" + "w" * 80
PHONE, WIDE = {"width": 360, "height": 740}, {"width": 1280, "height": 800}

# The tests share one gateway, so each that counts money has a team of its own.
POLICY = """
version: 1
timezone: Pacific/Kiritimati
cors_origins: ["$pages"]
identity: {issuer: "$pages", jwks_url: "$pages/keys.json", audience: creditgate, roles: {viewer: [finance]}}
providers:
  bithuman:
    base_url: "$sandbox"
    secret: provider-secret
    budgets: [{limit: 900000, per: total}]
budgets:
  - {limit: 100 USD, per: total, where: {department: ml}}
teams:
  research: {keys: [research-team-key], budgets: [{limit: 90000, per: total}]}
  support: {keys: [support-team-key], budgets: [{limit: 90000, per: total}, {limit: 600, per: 5h, each: user}]}
  design: {keys: [design-team-key], budgets: [{limit: 90000, per: total}]}
  sales: {keys: [sales-team-key], budgets: [{limit: 90000, per: total}]}
  labs: {keys: [labs-team-key], mode: shadow, budgets: [{limit: 100, per: total}]}
  broke: {keys: [broke-team-key], budgets: [{limit: 1, per: total}]}
  ml:
    keys: [ml-team-key]
    labels: {department: ml}
    budgets:
      - {limit: 2000, per: total}
      - {limit: 300, per: 5h, each: user}
      - {limit: 900, per: 7d, where: {model: "essence-*"}, mode: shadow}
"""


class Site:
    """The gateway as its callers and its administrator reach it."""

    def __init__(self, gateway, sandbox):
        self.url, self.proxy, self._sandbox = f"{gateway.admin}/", gateway.url, sandbox.url
        self.client = httpx.Client(timeout=30, verify=False, trust_env=False)

    def api(self, path, **body):
        headers = {"authorization": f"Bearer {ADMIN_TOKEN}"}
        reply = self.client.request(
            "POST" if body else "GET", f"{self.url}api/{path}", json=body or None, headers=headers
        )
        return reply.raise_for_status().json()

    def link(self, role="admin", team=None):
        token = ADMIN_TOKEN if role == "admin" else self.api("tokens", name="Kim", role=role, team=team)["token"]
        return f"{self.url}#token={token}"

    def call(self, key, labels="", path=GENERATE, **body):
        """250 credits, unless the path or the body says otherwise."""
        headers = {"api-secret": key, "x-creditgate-labels": labels}
        return self.client.post(self.proxy + path, json={"model": "essence-1"} | body, headers=headers)

    def start_session(self, key, room):
        reply = self.call(key, path=START_SESSION, **SESSION, room_name=room)
        return reply.raise_for_status().headers["x-creditgate-id"]

    def leave_uncertain(self, key):
        path = "/v1/agent/A1/models"
        self.client.post(f"{self._sandbox}/_sandbox/faults", json={"path": path, "status": 504}).raise_for_status()
        return self.call(key, path=path).headers["x-creditgate-id"]


def refresh(page):
    """As on coming back to the tab, which spares the wait for the next update."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def go(page, title):
    page.get_by_role("navigation").get_by_role("link", name=title).click()


def opened(page, name):
    """The dialog that the button with this name opens."""
    page.get_by_role("button", name=name, exact=True).click()
    return page.get_by_role("dialog")


def finish(dialog, verb):
    dialog.get_by_role("button", name=verb, exact=True).click()


def take_secret(page):
    secret = page.get_by_label("Secret", exact=True).input_value()
    finish(page.get_by_role("dialog"), "Done")
    return secret
