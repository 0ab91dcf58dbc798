"""What was released stays. To release more: python tests/test_interface.py > tests/interface.txt"""

import inspect
from pathlib import Path
from typing import get_args

from pydantic import BaseModel
from typer.main import get_command

import hpcfield
from hpcfield.cli.main import app
from hpcfield.engine.clusters.config import Cluster
from hpcfield.study.study_file import StudyFile


def tables(name, annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        yield name, [key + "?" * (not field.is_required()) for key, field in fields.items()]
        for key, field in fields.items():
            yield from tables(f"{name}.{key}", field.annotation)
    for part in get_args(annotation):
        yield from tables(name, part)


def interface():
    """Each function, command and table with its arguments. Those that may be left out end in ?."""
    found = dict([*tables("study", StudyFile), *tables("cluster", Cluster)])
    for name in hpcfield.__all__:
        found[f"hpcfield.{name}"] = []
        if inspect.isfunction(value := getattr(hpcfield, name)) or name == "Evaluator":
            for place, each in enumerate(inspect.signature(value).parameters.values()):
                at = f"{place}:" * (each.kind != each.KEYWORD_ONLY)
                found[f"hpcfield.{name}"].append(
                    at + each.name + "?" * (each.default is not each.empty)
                )
    for name, command in get_command(app).commands.items():
        found[f"command.{name}"] = [
            each.opts[0] + "?" * (not each.required) for each in command.params
        ]
    return found


def test_nothing_released_is_gone_or_newly_required():
    now = interface()
    for line in Path(__file__).with_name("interface.txt").read_text().splitlines():
        name, *released = line.split()
        assert all(each in now[name] or f"{each}?" in now[name] for each in released), name
        assert all(each in released or each.endswith("?") for each in now[name]), name


if __name__ == "__main__":
    for name, arguments in interface().items():
        print(name, *arguments)
