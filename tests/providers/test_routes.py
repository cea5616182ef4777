"""Which of each provider's routes a gateway key reaches."""

from decimal import Decimal

import pytest

from tests.providers.support import ANY_PROVIDER, cost, policy, post, spent
from tests.support.rig import reason

pytestmark = pytest.mark.anyio

DENIED = {
    "agenthuman": "POST /v1/avatars/preview, GET /v1/usage, GET /v1/sessions, POST /v1/avatars/upload-face",
    "apertis": """POST /v1/token/keys, GET /v1/token/info, GET /api/user/self, GET /api/log/export,
        GET /v1/organization/usage, GET /v1/dashboard/billing/credits, GET /v1/requests/r1,
        POST /v1/images/generations, POST /v1/images/edits, POST /v1/audio/speech, POST /v1/audio/transcriptions,
        POST /v1/audio/translations, POST /v1/video/create, POST /v1/videos, POST /v1/videos/v/remix,
        POST /sora/v1/characters""",
    "faces": """POST /v1/billing/topup, POST /v1/billing/checkout, POST /v1/billing/card-setup,
        POST /v1/billing/subscription/cancel, POST /v1/billing/subscription/plan, GET /v1/billing/invoices,
        GET /v1/billing/usage, PATCH /v1/billing/compile-overflow, PATCH /v1/user/preferences,
        POST /v1/auth/api-keys, GET /v1/api-keys, DELETE /v1/api-keys/k, POST /auth/login, DELETE /v1/oauth,
        PATCH /v1/faces/a/share, PATCH /v1/faces/a/publish, POST /v1/systemone, POST /v1/decisions, POST /v1/causes,
        POST /v1/states/s/compact, POST /v1/compile/documents/d/make, POST /v1/compile/threads/t/make,
        POST /v1/compile/documents/d/sync, POST /v1/faces/a/sync, POST /v1/compile/threads,
        POST /v1/compile/threads/t/messages, POST /v1/faces/a/upload, POST /v1/faces/a/import, POST /v1/style/builds,
        POST /v1/benchmark/runs, POST /v1/faces/a/avatar, POST /v1/fidelity/f/turns""",
}
FREE = {
    "apertis": "GET /v1/models, GET /api/v2/models/, GET /v1/video/query, GET /v1/videos/v",
    "faces": """POST /v1/states, POST /v1/states/s/items, POST /v1/states/s/premises, PATCH /v1/states/s/premises,
        POST /v1/states/s/claim, POST /v1/states/s/release, POST /v1/states/s/release-session, DELETE /v1/states/s,
        POST /v1/sessions, POST /v1/compile/documents, PATCH /v1/compile/documents/d, POST /v1/faces,
        PATCH /v1/compile/threads/t/messages, POST /v1/iam/a/tags, GET /v1/models, GET /v1/rates,
        GET /v1/billing/subscription""",
}


async def answers(gateway, routes):
    calls = map(str.split, routes.split(","))
    return {reason(await gateway.client.request(method, path, headers=ANY_PROVIDER)) for method, path in calls}


@pytest.mark.parametrize("provider", DENIED)
async def test_account_routes_and_unpriced_ones_never_reach_the_provider(rig, provider):
    box = await rig.sandbox(provider)
    gateway = await rig.gateway(policy(provider))
    before = len(box.calls)
    assert await answers(gateway, DENIED[provider]) == {(403, "denied")}
    assert len(box.calls) == before


@pytest.mark.parametrize("provider", FREE)
async def test_free_routes_work_with_no_money(rig, provider):
    await rig.sandbox(provider, balance=0)
    gateway = await rig.gateway(policy(provider, limit=0))
    assert await answers(gateway, FREE[provider]) == {(200, None)}


@pytest.mark.parametrize(
    ("provider", "operation", "path"),
    [("apertis", "image.generate", "/v1/images/generations"), ("faces", "face.avatar", "/v1/faces/ada/avatar")],
)
async def test_a_price_in_the_policy_opens_a_billable_route(rig, provider, operation, path):
    box = await rig.sandbox(provider)
    gateway = await rig.gateway(policy(provider, f"operations: {{{operation}: {{cost: 0.01}}}}", limit="0.01"))
    assert cost(await post(gateway, path)) == await spent(gateway) == box.billed == Decimal("0.01")
    assert reason(await post(gateway, path)) == (402, "team_budget")
