"""Turns a request into usage, and usage into a line of the bill."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.metered.answer import Answer
from gateway.sandbox.metered.cache import PromptCache
from gateway.sandbox.metered.demand import Demand, output_counts, reaches_limit, tool_counts
from gateway.sandbox.metered.models import Kind, Model
from gateway.sandbox.metered.settings import MeteredSettings
from gateway.sandbox.metered.usage import Iteration, Script, Usage

CHARGES_KEPT = 10_000


@dataclass(frozen=True, slots=True)
class Charge:
    id: str
    path: str
    model: str
    tier: str
    usage: Usage
    iterations: tuple[Iteration, ...]
    usd: Decimal


class Meter:
    def __init__(
        self,
        account: Account,
        settings: MeteredSettings,
        models: Mapping[str, Model],
        cache: PromptCache,
        no_money: Callable[[], Refused],
    ) -> None:
        self.account = account
        self.settings = settings
        self.charges: deque[Charge] = deque(maxlen=CHARGES_KEPT)
        self.scripts: list[Script] = []
        self._models = models
        self._cache = cache
        self._no_money = no_money

    @property
    def models(self) -> dict[str, Model]:
        models = {**self._models, **self.settings.models}.items()
        return {name: each for name, each in models if each.closes_at is None or self.account.now < each.closes_at}

    def find(self, name: str, kind: Kind | None = "chat") -> Model:
        model = self.models.get(name)
        if model is None or kind not in (None, model.kind):
            raise Refused(404, f"There is no model {name} for this route")
        return model

    def estimate(self, demand: Demand) -> Usage:
        settings, prompt = self.settings, demand.prompt
        return Usage(
            audio_input=prompt.audio_tokens(settings.spends_all),
            **self._cache.divide(demand.name, prompt, settings.spends_all, self.account.now),
            **tool_counts(demand, settings),
            **output_counts(demand, settings),
        )

    def answer(self, demand: Demand, usage: Usage | None = None) -> Answer:
        """Admit the call and decide what it uses. Any balance above zero will do, so a call can overdraw it."""
        demand.prompt.check_fits()
        if self.account.balance <= 0:
            raise self._no_money()
        script = self._take_script()
        return Answer(
            id=self.account.new_id("call"),
            created=int(self.account.now),
            name=demand.name,
            model=demand.prompt.model,
            usage=script.usage or usage or self.estimate(demand),
            answers=demand.answers,
            tier=script.tier or demand.tier,
            regional=demand.regional if script.regional is None else script.regional,
            cut_short=script.usage is None and reaches_limit(demand, self.settings),
            most_words=self.settings.most_words,
            script=script,
        )

    def bill(self, path: str, answer: Answer, *, waived: bool = False) -> None:
        """`waived` makes the answer itself free, but not the work that came before it."""
        parts: list[tuple[Model, Usage]] = [] if waived else [(answer.model, answer.usage)]
        parts += [(self.find(each.model) if each.model else answer.model, each) for each in answer.iterations]
        usd = sum((model.price(used, answer.tier, answer.regional, answer.created) for model, used in parts), Decimal())
        self.account.charge(usd)
        self.charges.append(Charge(answer.id, path, answer.name, answer.tier, answer.usage, answer.iterations, usd))

    def serve(self, call: Call, demand: Demand, usage: Usage | None = None) -> Answer:
        answer = self.answer(demand, usage)
        self.bill(call.record.path, answer)
        return answer

    def _take_script(self) -> Script:
        if not self.scripts:
            return Script()
        script = self.scripts.pop(0)
        if script.times != 1:
            self.scripts.insert(0, script.model_copy(update={"times": script.times and script.times - 1}))
        return script
