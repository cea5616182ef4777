"""What a provider stores for its account, and which routes create, name and list each kind. `isolate` needs this."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gateway.policy.operations import RouteById
from gateway.policy.section import Section, mapping_of
from gateway.policy.values import Count, Interval, RouteText, Some, Text, choice


def _expression(text: str) -> str:
    try:
        if re.compile(text).groups > 1:
            raise ValueError("a pattern has at most one group; write the others as (?:…)")
    except re.error as error:
        raise ValueError(f"this is no regular expression: {error.msg}") from None
    return text


def _field_path(text: str) -> str:
    """A path passes through lists by itself, so `*` for their items adds nothing."""
    path = text.replace(".*.", ".").removesuffix(".*")
    if not re.fullmatch(r"\*\*\.[^.*\[\]$\s]+|[^.*\[\]$\s]+(\.[^.*\[\]$\s]+)*", path):
        raise ValueError(f"{text!r} is no path; write it like voice_id, items.id, or **.voice_id for any depth")
    return path


def _reply_path(text: str) -> str:
    if not re.fullmatch(r"(\*|[^.*\[\]$\s]+)(\.(\*|[^.*\[\]$\s]+))*", text):
        raise ValueError(f"{text!r} is no path; write it like id, data.0.id, or data.*.id for every item")
    return text


FieldPath = Annotated[Text, AfterValidator(_field_path)]
ReplyPath = Annotated[Text, AfterValidator(_reply_path)]
Expression = Annotated[Text, AfterValidator(_expression)]


class CreateSpec(Section):
    route: Some[RouteText]
    id: Some[ReplyPath] = Field(description="Dotted paths into the reply or its events, in which * is any item.")
    chosen_by: FieldPath | None = Field(default=None, description="The request field with which a caller picks the id.")
    exists: RouteById | None = Field(
        default=None, description="It answers 404 for a free id. Leave it out if the provider refuses a taken one."
    )
    only_with: Some[Text] = Field(default=[], description="Only requests with one of these fields create one.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.exists and not self.chosen_by:
            raise ValueError("`exists` goes with `chosen_by`")
        return self


class FieldSpec(Section):
    name: FieldPath = Field(description="A query parameter or a dotted path into the body. **.NAME is at any depth.")
    pattern: Expression | None = Field(default=None, description="Finds the ids in the field's value.")
    unowned: Annotated[Literal["refuse", "allow"], choice("refuse", "allow")] = "refuse"


def _only_name(given: Any) -> Any:
    return mapping_of(name=given) if isinstance(given, str) else given


class ListSpec(Section):
    route: Some[RouteText]
    items: Text = Field(default="", description="The reply's list. Leave it out if the reply is a bare list.")
    id: ReplyPath = "id"
    # Query parameters. Each may have several spellings, of which the gateway sends the first.
    limit: Some[Text] = []
    offset: Some[Text] = []
    after: Some[Text] = Field(default=[], description="It takes an item's id.")
    before: Some[Text] = []
    token: Some[Text] = Field(default=[], description="It takes the reply's `next`.")
    unpaged_with: Some[Text] = Field(default=[], description="With one of these, the provider takes no paging.")
    default_limit: Count = 20
    max_limit: Count = 100
    # Fields of the reply.
    total: Text | None = None
    more: Text | None = None
    first: Text | None = None
    last: Text | None = None
    next: Text | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.token) != bool(self.next):
            raise ValueError("`token` and `next` go together")
        if not 0 < self.default_limit <= self.max_limit:
            raise ValueError("`default_limit` is from 1 to `max_limit`")
        return self


class Uploads(Section):
    """A resumable upload, whose chunks go to an address that the reply to its start gives."""

    route: RouteText
    address_header: Text


class ResourceSpec(Section):
    create: Some[CreateSpec] = []
    routes: Some[RouteText] = Field(default=[], description="Each has {id} where its path names one.")
    fields: Some[Annotated[FieldSpec, BeforeValidator(_only_name, json_schema_input_type=FieldSpec | str)]] = []
    list: Some[ListSpec] = []
    delete: Some[RouteText] = Field(default=[], description="After these, its id is free for any team to choose.")
    prefix: Text = Field(default="", description="Outside a path, an id is what follows this.")
    only: Expression | None = Field(default=None, description="An id that does not match is the provider's own.")
    keep_for: Interval | None = Field(default=None, description="How long to remember its owner.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if odd := [route for route in (*self.routes, *self.delete) if "id" not in route.parts]:
            raise ValueError(f"{odd[0]} has no {{id}}")
        return self


def bare_id(name: str, prefix: str) -> str:
    """An id as a path has it."""
    return name.rpartition(prefix)[2] if prefix else name
