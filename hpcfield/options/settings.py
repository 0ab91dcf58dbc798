"""Checked settings, from TOML files and from arguments, with messages that lead to the fix."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar, cast, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_serializer,
)

from hpcfield.errors import InputError, suggest
from hpcfield.formats.files import read_text, read_toml
from hpcfield.formats.memory import MemoryFile


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed here, not true or false")
    return value


def _keep_memory_file(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    return value if isinstance(value, MemoryFile) else validate(value)


def as_list(given: Any) -> Any:
    """Take one value for a list of one."""
    return given if isinstance(given, list | tuple) else [given]


FilePath = Annotated[Path, WrapValidator(_keep_memory_file)]  # on disk or in memory
SourceName = Annotated[str | Path, WrapValidator(_keep_memory_file)]  # or a built-in name
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Count = Annotated[int, BeforeValidator(_not_a_switch)]
Triple = tuple[Number, Number, Number]

IDENTITY = "identity"  # the context of dumps that leave out what no result depends on

_LISTS_OF_TABLES = ("targets", "regions", "stimulations", "electrodes", "montages")

T = TypeVar("T")


class WrongKeyError(InputError):
    """A file of settings is wrong in one place.

    Attributes
    ----------
    location
        The keys and the rows that lead there.
    is_about_key
        Whether a key is unknown or missing, whatever the values are.
    """

    def __init__(self, message: str, found: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.location: tuple[int | str, ...] = found["loc"] if found else ()
        self.is_about_key = bool(found and found["type"] in ("extra_forbidden", "missing"))


def option(default: T, help_text: str, **limits: Any) -> T:
    """Declare a field of `Settings` with its default, its help text and pydantic's limits."""
    return cast(T, Field(default=default, description=help_text, **limits))


def seed_option() -> int:
    """Declare the seed of a stage's random choices."""
    return option(
        0, "The seed of all random choices. The same seed gives the same result.", ge=0, lt=2**63
    )


class Settings(BaseModel):
    """Frozen values that refuse unknown keys.

    A field counts in a store's key only where it differs from its default. So a new option whose
    default keeps the old behaviour leaves all stored results valid. Each of the two sets below
    adds to those of a class's bases.

    Attributes
    ----------
    always_keyed
        The fields that the first release counted at their defaults too. Never add to these.
    never_keyed
        The fields that no computed value depends on.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    always_keyed: ClassVar[frozenset[str]] = frozenset()
    never_keyed: ClassVar[frozenset[str]] = frozenset()

    @classmethod
    def defaults(cls) -> Self:
        """Return the default of every field that has one."""
        return cls.model_construct()

    @classmethod
    def unkeyed_fields(cls) -> frozenset[str]:
        """Return the fields that never count in a key."""
        return _inherited(cls, "never_keyed")

    def keyed_values(self, exclude: set[str] | None = None) -> dict[str, Any]:
        """Return the fields that count in a key, as JSON values."""
        return self.model_dump(mode="json", exclude=exclude, context=IDENTITY)

    def values_of(self, table: type["Settings"]) -> dict[str, Any]:
        """Return the values of those fields that another class, usually a base, has too."""
        return {name: getattr(self, name) for name in table.model_fields}

    @model_serializer(mode="wrap")
    def _dump(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
        values = dump(self)
        if info.context != IDENTITY:
            return values
        return {name: value for name, value in values.items() if self._is_keyed(name)}

    def _is_keyed(self, name: str) -> bool:
        if name in self.unkeyed_fields():
            return False
        if name in _inherited(type(self), "always_keyed"):
            return True
        default = type(self).model_fields[name].get_default(call_default_factory=True)
        return bool(getattr(self, name) != default)

    @classmethod
    def checked(cls, /, **values: Any) -> Self:
        """Make settings from arguments, of which None stands for the default."""
        try:
            given = {name: _plain(value) for name, value in values.items() if value is not None}
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(_explain(cls, error.errors()[0])) from None

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read settings from a TOML file."""
        return cls.of_document(path, read_toml(path))

    @classmethod
    def of_document(cls, path: Path, document: Mapping[str, Any]) -> Self:
        """Make settings from the content of a TOML file."""
        try:
            return cls.model_validate(document, context=path.absolute().parent)
        except ValidationError as error:
            # A misspelt key is also a missing one; the former is the better clue.
            first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
            line = _line(read_text(path), first["loc"])
            raise WrongKeyError(f"{path}{line}: {_explain(cls, first)}", first) from None


def _plain(value: Any) -> Any:
    """Turn NumPy's and pandas's arrays and numbers into Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


@cache
def _inherited(table: type[Settings], name: str) -> frozenset[str]:
    return frozenset().union(*(vars(base).get(name, ()) for base in table.__mro__))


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
    if key.endswith(_LISTS_OF_TABLES) and error["type"] == "tuple_type":
        return f"{key} is a list of tables. Head each with double brackets: [[{key}]]."
    return f"{key} is {error['input']!r}, but {cause}. Correct it."


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
