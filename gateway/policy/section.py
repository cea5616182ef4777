"""What every mapping in a policy has in common."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator, model_validator

from gateway.policy.values import Validation

_MOST_UNKNOWN_KEYS = 20


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_blanks(cls, given: Any, info: ValidationInfo) -> Any:
        # `secret:` with nothing after it must not quietly mean "no secret".
        if given is None and cls.model_fields[info.field_name or ""].default not in ([], {}):
            raise ValueError("this has no value")
        return given

    @model_validator(mode="wrap")
    @classmethod
    def _once(cls, given: Any, read: Callable[[Any], Any], info: ValidationInfo) -> Any:
        """Read an aliased mapping only once, and only the first few of its unknown keys."""
        validation: Validation | None = info.context
        if validation is None:
            return read(given)
        if (name := (cls, id(given))) not in validation.sections:
            validation.sections[name] = given, validation.validate(read, cls._trimmed(given))
        return validation.sections[name][1]

    @classmethod
    def _trimmed(cls, given: Any) -> Any:
        if not isinstance(given, dict) or len(given) <= _MOST_UNKNOWN_KEYS:
            return given
        unknown = [key for key in given if key not in cls.model_fields][:_MOST_UNKNOWN_KEYS]
        return {key: given[key] for key in (*cls.model_fields, *unknown) if key in given}


@lru_cache(maxsize=1024)
def mapping_of(**values: str) -> dict[str, str]:
    """The same text gives the same mapping, which is then read only once."""
    return values
