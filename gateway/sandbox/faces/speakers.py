"""Reads the `model` field, which has had two syntaxes."""

import re
from dataclasses import dataclass

from gateway.sandbox.core.replies import Refused
from gateway.sandbox.faces.pricing import DEFAULT_ENCODER, ENCODER_FACTORS, LLMS
from gateway.sandbox.faces.settings import FacesSettings

CHOICES = "choices"

_NEWEST_SYNTAX = re.compile(r"[@(][^:/]+(?::(?P<encoder>[^/]+))?(?:/(?P<llm>.+))?")


@dataclass(frozen=True, slots=True)
class Speaker:
    """A model, and the encoder of the face that speaks through it, if any."""

    llm: str
    encoder: str | None


def parse_speaker(model: str, settings: FacesSettings, default_llm: str) -> Speaker:
    if newest := _match_newest(model, settings):
        speaker = Speaker(newest["llm"] or default_llm, newest["encoder"] or DEFAULT_ENCODER)
    elif model in LLMS:
        return Speaker(model, None)
    else:
        speaker = Speaker(model.partition("@")[2] or default_llm, DEFAULT_ENCODER)
    if speaker.llm not in LLMS or speaker.encoder not in ENCODER_FACTORS:
        raise Refused(404, "No such model or encoder")
    return speaker


def parse_encoder(model: str, settings: FacesSettings) -> str:
    """For the routes on which the encoder works alone."""
    newest = _match_newest(model, settings)
    if newest and newest["llm"] not in (None, CHOICES):
        raise Refused(422, f"The model must end in /{CHOICES}")
    encoder = newest["encoder"] or DEFAULT_ENCODER if newest else model
    if encoder not in ENCODER_FACTORS:
        raise Refused(404, "No such encoder")
    return encoder


def _match_newest(model: str, settings: FacesSettings) -> re.Match[str] | None:
    newest = _NEWEST_SYNTAX.fullmatch(model)
    if settings.model_syntax == "newest" and not (newest and newest["encoder"] and newest["llm"]):
        raise Refused(422, "The model must have the form @alias:encoder/llm")
    if settings.model_syntax == "guides" and newest:
        raise Refused(422, "The model must have the form alias@llm")
    return newest
