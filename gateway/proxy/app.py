from gateway.clock import Clock
from gateway.policy.loading import require_base_urls
from gateway.proxy.forwarding import Forwarder
from gateway.proxy.middleware import CostGuardMiddleware, PolicyLike


def create_app(
    policy: PolicyLike = None, *, store: str | None = None, clock: Clock | None = None
) -> CostGuardMiddleware:
    """The reverse proxy as an ASGI app. The arguments are those of `CostGuardMiddleware`."""
    app = CostGuardMiddleware(Forwarder(clock or Clock()), policy, store=store, clock=clock)
    require_base_urls(app.policy)
    app.forwards = True
    return app
