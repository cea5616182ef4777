"""A stand-in for bitHuman, counted in credits."""

from decimal import Decimal
from typing import get_args

from gateway.sandbox.bithuman.agents import Agents
from gateway.sandbox.bithuman.api_secrets import DEFAULT_ALIAS, ApiSecrets
from gateway.sandbox.bithuman.authentication import Authentication
from gateway.sandbox.bithuman.balance import Balance
from gateway.sandbox.bithuman.billing import Billing
from gateway.sandbox.bithuman.cloud import Cloud
from gateway.sandbox.bithuman.dynamics import Dynamics
from gateway.sandbox.bithuman.embeds import Embeds, RenderingMode
from gateway.sandbox.bithuman.errors import envelope
from gateway.sandbox.bithuman.files import FILE_ROUTES
from gateway.sandbox.bithuman.free import DANGEROUS_ROUTES, FREE_ROUTES, RETIRED_ROUTES
from gateway.sandbox.bithuman.idempotency import Idempotency
from gateway.sandbox.bithuman.jobs import Jobs
from gateway.sandbox.bithuman.licenses import Licenses
from gateway.sandbox.bithuman.models import full_model_name
from gateway.sandbox.bithuman.prices import session_pricing_code
from gateway.sandbox.bithuman.pricing import schedule
from gateway.sandbox.bithuman.rate_limits import RateLimits
from gateway.sandbox.bithuman.realtime import Realtime
from gateway.sandbox.bithuman.self_hosted import SelfHosted
from gateway.sandbox.bithuman.session import StopCode
from gateway.sandbox.bithuman.session_list import SessionList
from gateway.sandbox.bithuman.sessions import Sessions
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.bithuman.tokens import Grant
from gateway.sandbox.bithuman.videos import Videos
from gateway.sandbox.core.account import Session
from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.controls import Controls, steering
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.settings import checked_amount


class Bithuman(Sandbox):
    settings_type = BithumanSettings
    settings: BithumanSettings

    # What a test steers and inspects. A session's `id` may also be its row's id or its room's name.

    def finish_job(self, id: str, failed: bool = False) -> None:
        """End the newest running job of this agent, or the video with this job id."""
        with self.account:
            self._jobs.finish(self._jobs.newest_running(id), failed=failed)

    def grant_plan_credits(self, amount: Decimal | float | str) -> None:
        with self.account:
            self._billing.grant_plan_credits(checked_amount(amount))

    def empty_room(self, room_name: str) -> None:
        with self.account:
            for session in self._sessions.live():
                if session.room == room_name:
                    self._sessions.end(session)

    def start_embed(self, token: str, camera: bool = False, rendering_mode: RenderingMode = "cloud") -> Session:
        """Do what a browser does with an embed token: start a session without any call to the API."""
        with steering(self.account):
            return self._embeds.start(self._embeds.tokens.grant(token), camera=camera, rendering_mode=rendering_mode)

    def start_shared(self, agent_code: str, camera: bool = False, rendering_mode: RenderingMode = "cloud") -> Session:
        """Open an agent that has Anonymous Share on, which needs no token."""
        with steering(self.account):
            return self._embeds.start(Grant(agent_code), camera=camera, rendering_mode=rendering_mode)

    def start_self_hosted(
        self,
        model: str | None = None,
        agent_code: str | None = None,
        room_name: str | None = None,
        key_alias: str = DEFAULT_ALIAS,
    ) -> Session:
        """Do what bitHuman's SDKs do: render an avatar and report it past any proxy."""
        with steering(self.account):
            model = full_model_name(model or self.settings.default_model)
            self._sessions.admit("self_hosted", "self_hosted", model)
            return self._sessions.start(
                "self_hosted", "self_hosted", model, agent_code=agent_code, room=room_name, key_alias=key_alias
            )

    def render_file(self, seconds: float, model: str | None = None, agent_code: str | None = None) -> None:
        """Bill a video of this length that an SDK has rendered to a file."""
        with steering(self.account):
            model = full_model_name(model or self.settings.default_model)
            self.settings.check_offered("self_hosted", model)
            cost = checked_amount(seconds, "seconds") * self.settings.price("self_hosted", model) / 60
            self._billing.charge(Decimal(int(cost)), session_pricing_code("self_hosted", model), agent_code)

    def set_idle(self, id: str, idle: bool = True) -> None:
        with self.account:
            self._sessions.set_idle(self._sessions.named(id), idle=idle)

    def set_camera(self, id: str, on: bool = True) -> Session:
        """Returns the session that carries on, which is another one if `camera_row` is `new`."""
        with self.account:
            return self._embeds.set_camera(self._sessions.named(id), on=on)

    def stop_session(self, id: str, code: StopCode = "FORBIDDEN") -> None:
        """End a session without any call. A relay socket is told `code`."""
        if code not in get_args(StopCode):
            raise ValueError(f"code must be one of {', '.join(get_args(StopCode))}")
        with self.account:
            self._sessions.end(self._sessions.named(id), code)

    def state(self) -> Json:
        with self.account:
            jobs = [job.summary() for job in self._jobs.recent]
            return super().state() | {"jobs": jobs, "redeemed_packs": dict(self._licenses.redeemed)}

    def controls(self) -> Controls:
        return {
            **super().controls(),
            "POST /_sandbox/finish-job": self.finish_job,
            "POST /_sandbox/grant-plan-credits": self.grant_plan_credits,
            "POST /_sandbox/empty-room": self.empty_room,
            "POST /_sandbox/start-embed": self.start_embed,
            "POST /_sandbox/start-shared": self.start_shared,
            "POST /_sandbox/start-self-hosted": self.start_self_hosted,
            "POST /_sandbox/render-file": self.render_file,
            "POST /_sandbox/set-idle": self.set_idle,
            "POST /_sandbox/set-camera": self.set_camera,
            "POST /_sandbox/stop-session": self.stop_session,
        }

    # Serving

    def open(self) -> Routes:
        account, settings = self.account, self.settings
        self._billing = Billing(account, settings)
        self._limits = RateLimits(account, settings)
        self._idempotency = Idempotency(account, settings)
        self._licenses = Licenses(settings)
        self._jobs = Jobs(self._billing)
        self._sessions = Sessions(self._billing)
        agents = Agents(self._billing, self._jobs, self._idempotency)
        api_secrets = ApiSecrets(self._sessions)
        self._cloud = Cloud(self._sessions, api_secrets)
        self._embeds = Embeds(self._sessions, api_secrets, agents)
        self._self_hosted = SelfHosted(self._sessions, api_secrets)
        self._authentication = Authentication(settings, api_secrets, self._cloud, self._limits)
        return {
            "GET /v1/pricing": lambda _: schedule(settings),
            "POST /v1/runtime-tokens/request": self._request_runtime,
            **self._authentication.routes(),
            **Balance(account, settings).routes(),
            **self._billing.usage.routes(),
            **agents.routes(),
            **Dynamics(settings, self._jobs, agents, self._idempotency).routes(),
            **Videos(self._billing, self._jobs, self._idempotency).routes(),
            **SessionList(self._sessions).routes(),
            **self._cloud.routes(),
            **self._embeds.routes(),
            **self._self_hosted.routes(),
            **Realtime(self._sessions, api_secrets).routes(),
            **api_secrets.routes(),
            **self._licenses.routes(),
            **FILE_ROUTES,
            **FREE_ROUTES,
            **RETIRED_ROUTES,
            **DANGEROUS_ROUTES,
        }

    def authenticate(self, call: Call) -> None:
        self._authentication.check(call)

    def apply_rate_limits(self, call: Call) -> dict[str, str]:
        return super().apply_rate_limits(call) | self._limits.admit(call)

    def book_top_up(self, amount: Decimal) -> None:
        self._billing.top_up(amount)

    def note_refusal(self, refusal: Refused, call: Call) -> None:
        if self.settings.replays_refusals and refusal.status in (429, 503):
            self._idempotency.remember(call, refusal.status, envelope(refusal))

    def error_body(self, refusal: Refused, call: Call) -> Json:
        return envelope(refusal)

    def _request_runtime(self, call: Call) -> Json:
        if call.is_form:
            raise Refused(400, "This route takes JSON only")
        mode = call.text("mode")
        if mode is None or (mode == "local" and self.settings.takes_local_mode):
            return self._self_hosted.renew(call)
        return self._cloud.start(call)
