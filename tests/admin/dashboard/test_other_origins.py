"""A page on another origin, calling the gateway from a real browser."""

from tests.support.rig import GENERATE

# The key and the JSON body each make the browser send a preflight first.
CALL = """async ([url, key]) => {
  const headers = { "api-secret": key, "content-type": "application/json" };
  try {
    const reply = await fetch(url, { method: "POST", headers, body: JSON.stringify({ model: "essence-1" }) });
    return { status: reply.status, reason: reply.headers.get("X-Creditgate-Reason"), body: await reply.json() };
  } catch (error) {
    return error.name;
  }
}"""


def call_from(window, origin, site, key):
    with window.new_page() as page:
        page.goto(origin)
        return page.evaluate(CALL, [site.proxy + GENERATE, key])


def test_a_listed_page_reads_its_refusal(window, site, listed_origin):
    reply = call_from(window, listed_origin, site, "broke-team-key")
    assert (reply["status"], reply["reason"]) == (402, "team_budget")
    assert reply["body"]["error"]["details"]["required"] == 250


def test_an_unlisted_page_cannot_even_send_the_call(window, site, unlisted_origin):
    key = site.api("keys", team="research", budget=250)["key"]
    assert call_from(window, unlisted_origin, site, key) == "TypeError"
    assert site.call(key).status_code == 200  # The key can pay for one call, so the page made none.
