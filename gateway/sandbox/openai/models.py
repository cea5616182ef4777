"""A few of OpenAI's models, at the rates that genai-prices 0.4.0 lists for December 2026."""

from datetime import UTC, datetime
from decimal import Decimal as D

from gateway.sandbox.metered.models import LongContext, Model

SPEECH_CLOSES = datetime(2027, 1, 6, tzinfo=UTC).timestamp()
TIERS = {"flex": D("0.5"), "priority": D(2)}

MODELS = {
    "gpt-4o": Model(
        input=D("2.5"),
        output=D(10),
        cache_read=D("1.25"),
        tiers={"priority": D("1.7")},
        context=128_000,
        max_output=16_384,
        image_tokens=1445,
        thinks=False,
    ),
    "gpt-5": Model(
        input=D("1.25"),
        output=D(10),
        cache_read=D("0.125"),
        tiers=TIERS,
        context=400_000,
        image_tokens=1445,
        refuses=("max_tokens",),
    ),
    "gpt-6-sol": Model(
        input=D(2),
        output=D(10),
        cache_read=D("0.2"),
        cache_write=D("2.5"),
        cache_write_long=D(4),
        long=LongContext(272_000),
        tiers=TIERS,
        regional=D("1.1"),
        context=1_050_000,
        image_tokens=36_000,
        refuses=("max_tokens", "n"),
    ),
    "gpt-6-astra": Model(
        input=D(10),
        output=D(50),
        cache_read=D(1),
        cache_write=D("12.5"),
        cache_write_long=D(25),
        long=LongContext(272_000),
        tiers=TIERS | {"ultrafast": D(6)},
        regional=D("1.1"),
        context=1_050_000,
        image_tokens=36_000,
        refuses=("max_tokens", "n"),
    ),
    "gpt-audio": Model(
        input=D("2.5"),
        output=D(10),
        audio_input=D(32),
        audio_output=D(64),
        context=128_000,
        max_output=16_384,
        thinks=False,
    ),
    "text-embedding-3-small": Model(kind="embedding", input=D("0.02"), context=300_000),
    "whisper-1": Model(kind="transcription", second=D("0.0001")),
    "gpt-4o-transcribe": Model(
        kind="transcription", input=D("2.5"), output=D(10), audio_input=D(6), context=16_000, max_output=2000
    ),
    "tts-1": Model(kind="speech", characters=D(15), closes_at=SPEECH_CLOSES),
    "gpt-4o-mini-tts": Model(kind="speech", input=D("0.6"), output=D(12), max_output=16_384, closes_at=SPEECH_CLOSES),
    "gpt-image-1": Model(kind="image", input=D(5), output=D(40)),
}
