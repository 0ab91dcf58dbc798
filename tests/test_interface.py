"""What was released stays. To release more: python tests/test_interface.py > tests/interface.txt"""

import dataclasses
import inspect
from pathlib import Path
from typing import get_args

from pydantic import BaseModel
from typer.main import get_command

import hpcfield
from hpcfield.cli.main import app
from hpcfield.engine.clusters.config import Cluster
from hpcfield.study.study_file import StudyFile


def optional(name, default):
    if isinstance(default, BaseModel):
        default = "table"
    if isinstance(default, Path):
        default = str(default)
    return f"{name}={default!r}".replace(" ", "")


def tables(name, annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        yield (
            name,
            [
                key
                if field.is_required()
                else optional(key, field.get_default(call_default_factory=True))
                for key, field in fields.items()
            ],
        )
        for key, field in fields.items():
            yield from tables(f"{name}.{key}", field.annotation)
    for part in get_args(annotation):
        yield from tables(name, part)


def public_objects():
    """Everything in `__all__`, with its classes' public methods and the functions of `plot`."""
    for name in hpcfield.__all__:
        value = getattr(hpcfield, name)
        yield f"hpcfield.{name}", value
        members = getattr(value, "__all__", [])
        if inspect.isclass(value):
            members = [each for each in vars(value) if each[0] != "_" or each == "__call__"]
        for member in members:
            yield f"hpcfield.{name}.{member}", getattr(value, member)


def parameters(name, value):
    """Only an Evaluator is made by calling its class."""
    if not (inspect.isroutine(value) or name == "hpcfield.Evaluator"):
        return []
    return [each for each in inspect.signature(value).parameters.values() if each.name != "self"]


def interface():
    """Each function, command and table with its arguments and their defaults."""
    found = dict([*tables("study", StudyFile), *tables("cluster", Cluster)])
    for name, value in public_objects():
        found[name] = []
        for place, each in enumerate(parameters(name, value)):
            word = each.name if each.kind == each.KEYWORD_ONLY else f"{place}:{each.name}"
            found[name].append(word if each.default is each.empty else optional(word, each.default))
        if dataclasses.is_dataclass(value):
            found[name] = [f".{field.name}" for field in dataclasses.fields(value)]
    for name, command in get_command(app).commands.items():
        found[f"command.{name}"] = [
            each.opts[0] if each.required else optional(each.opts[0], each.default)
            for each in command.params
        ]
    return found


def test_nothing_released_is_gone_newly_required_or_has_another_default():
    now = interface()
    for line in Path(__file__).with_name("interface.txt").read_text().splitlines():
        name, *released = line.split()
        now_optional = [each.partition("=")[0] for each in now[name] if "=" in each]
        assert [each for each in released if each not in now[name] + now_optional] == [], name
        added = [each for each in now[name] if each not in released]
        assert [each for each in added if "=" not in each and each[0] != "."] == [], name


if __name__ == "__main__":
    for name, arguments in interface().items():
        print(name, *arguments)
