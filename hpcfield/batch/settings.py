"""Checked settings, from TOML files and from arguments, with messages that lead to the fix."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hpcfield.errors import InputError, suggest
from hpcfield.formats.files import read_text


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed here, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_a_switch)]
Count = Annotated[int, BeforeValidator(_not_a_switch)]
Triple = tuple[Number, Number, Number]
Seed = Annotated[Count, Field(ge=0, lt=2**63)]

IDENTITY = "identity"  # the context of dumps that leave out what no result depends on


class Settings(BaseModel):
    """Frozen values that refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Settings from arguments, of which None stands for the default."""
        try:
            return cls.model_validate({k: v for k, v in values.items() if v is not None})
        except ValidationError as error:
            raise InputError(_explain(cls, error.errors()[0])) from None

    @classmethod
    def read(cls, path: Path) -> Self:
        text = read_text(path)
        try:
            return cls.model_validate(tomllib.loads(text), context=path.absolute().parent)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path}: {error}. TOML needs straight quotes round text, a point in decimals, "
                "and forward slashes in paths."
            ) from None
        except ValidationError as error:
            # A misspelt key is also a missing one; the former is the better clue.
            first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
            raise InputError(f"{path}{_line(text, first['loc'])}: {_explain(cls, first)}") from None


def _line(text: str, location: tuple[int | str, ...]) -> str:
    """', line N' for a key, found by searching for each part of its name in turn."""
    at = -1
    for index, part in enumerate(location):
        if isinstance(part, str):
            after = location[index + 1 : index + 2]
            skip = after[0] if after and isinstance(after[0], int) else 0
            pattern = re.compile(rf"^[ \t]*\[*[ \t]*{re.escape(part)}[ \t]*[=\]]", re.MULTILINE)
            matches = list(pattern.finditer(text, max(at, 0)))
            if matches:
                at = matches[min(skip, len(matches) - 1)].start()
    return f", line {text.count(chr(10), 0, at) + 1}" if at >= 0 else ""


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    names = [part for part in error["loc"] if isinstance(part, str)]
    key = ".".join(names)
    if error["type"] == "extra_forbidden":
        for name in names[:-1]:
            model = _model_in(model.model_fields[name].annotation) or model
        return f"the key '{key}' is unknown. {suggest(names[-1], model.model_fields)}"
    if error["type"] == "missing" and isinstance(error["loc"][-1], str):
        return f"the key '{key}' is missing. Add it."
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if error["type"] in ("missing", "too_long"):
        cause = "it has the wrong number of values"
    if error["type"] == "value_error":
        return f"{key}: {cause}" if key else cause
    if key.endswith(("targets", "electrodes", "montages")) and error["type"] == "tuple_type":
        return f"{key} is a list of tables. Head each with double brackets: [[{key}]]."
    return f"{key} is {error['input']!r}, but {cause}. Correct it."


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
