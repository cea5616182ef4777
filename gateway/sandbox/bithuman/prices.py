"""bitHuman's list prices, and the pricing codes of its sessions."""

from gateway.sandbox.bithuman.models import MODELS

# Credits for each model, in the order of MODELS: once for an agent, else a minute.
BY_MODEL = {
    "agent": (250, 250, 500, 500, 2000),
    "video": (2, 4, 4, 8, 4),
    "cloud": (2, 4, 4, 8, 4),
    "self_hosted": (1, 2, 2, 4, 2),
}
LIST_PRICES = {"dynamics": 250, "voice": 10, "camera": 30} | {
    f"{item}.{model}": price for item, prices in BY_MODEL.items() for model, price in zip(MODELS, prices, strict=True)
}
CHAT_CODES = {"voice": "usage_agent_chat_on_imaginex", "camera": "usage_agent_video_chat_on_imaginex"}


def session_pricing_code(item: str, model: str | None = None) -> str:
    # The first generation's codes have no number in them.
    return CHAT_CODES.get(item) or f"usage_{(model or '').removesuffix('-1')}_model_{item}".replace("-", "_")
