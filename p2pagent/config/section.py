"""What the tables of the network file have in common."""

from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from p2pagent.config.checks import near_match

Label = bool | int | float | str
Count = Annotated[int, Field(ge=1, strict=True)]
Name = Annotated[str, Field(min_length=1)]

_AT_THE_TOP = "to the first line of the file"
_PLACES = {
    "secure_aggregation": _AT_THE_TOP,
    "insecure": _AT_THE_TOP,
    "derive": "under [agents.NAME]",
}


def unknown_key(key: str, known: Collection[str]) -> ValueError:
    """A key that is added at the end of a file lands in its last table."""
    fix = f"move it {_PLACES[key]}" if key in _PLACES else near_match(key, known)
    return ValueError(f"unknown key {key!r}; {fix}")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise unknown_key(str(key), cls.model_fields)
        return table


class FileFormat(Section):
    """How a table was saved. What is left out is detected, or refused if it is ambiguous."""

    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
