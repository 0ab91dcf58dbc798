"""An MkDocs hook that writes the reference from the program itself.

A page asks for its part with a comment, as in `<!-- generated: commands -->`.
"""

import inspect
import json
import logging
import re
from collections.abc import Iterable, Iterator
from html import escape
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from typer.main import get_command

import hpcfield
from hpcfield.cli.main import app
from hpcfield.options.regions import RegionTable
from hpcfield.study.study_file import StudyFile

MARKER = re.compile(r"<!-- generated: ([a-z-]+) -->")
LIMITS = {"ge": "at least", "gt": "over", "le": "at most", "lt": "under"}

log = logging.getLogger("mkdocs.hooks.reference")


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Replace a page's marker by the part of the reference that it names."""
    writers = {"commands": commands, "study-keys": study_keys, "api": api}
    return MARKER.sub(lambda marker: "\n\n".join(writers[marker[1]]()), markdown)


def commands() -> Iterator[str]:
    """Describe each command with its arguments and options, in the groups of `--help`."""
    program: Any = get_command(app)
    panels: dict[str, list[Any]] = {}
    for command in program.commands.values():
        if not command.hidden:
            panels.setdefault(command.rich_help_panel, []).append(command)
    for panel, members in panels.items():
        yield f"## {panel}"
        for command in members:
            yield f"### {command.name}"
            yield from _paragraphs_of_help(f"{command.help}\n\n{command.epilog or ''}")
            shown = [parameter for parameter in command.params if not parameter.hidden]
            yield _table(["Argument or option", "Default", "Meaning"], map(_option_row, shown))


def _paragraphs_of_help(text: str) -> Iterator[str]:
    for paragraph in text.strip().split("\n\n"):
        words = " ".join(paragraph.split())
        before, program, arguments = words.partition("hpcfield ")
        if program and before in ("", "Example: "):
            yield f"```sh\n{program}{arguments}\n```"
        else:
            yield _as_markdown(words)


def _option_row(parameter: Any) -> list[str]:
    if parameter.param_type_name == "argument":
        names = [parameter.name.upper()]
    else:
        names = [*parameter.opts, *parameter.secondary_opts]
        if parameter.metavar:
            names = [f"{name} {parameter.metavar}" for name in names]
    if parameter.required:
        default = "required"
    elif isinstance(parameter.show_default, str):
        default = _as_markdown(parameter.show_default)
    elif parameter.secondary_opts and parameter.default is not None:
        default = f"`{names[0 if parameter.default else 1]}`"
    elif parameter.default is None or parameter.default is False:
        default = ""
    else:
        default = f"`{parameter.default}`"
    return [" ".join(f"`{name}`" for name in names), default, _as_markdown(parameter.help or "")]


def study_keys() -> Iterator[str]:
    """Describe each table of the study file. The keys of a region stand once, at the end."""
    headings: dict[type[BaseModel], str] = {RegionTable: "A region"}
    yield from _sections(StudyFile, "", headings)
    yield from _sections(RegionTable, "region", headings)


def _sections(
    model: type[BaseModel], path: str, headings: dict[type[BaseModel], str]
) -> Iterator[str]:
    """Describe a table, and then those tables within it that have no heading yet."""
    heading = headings.setdefault(model, "The top level")
    yield f"{'###' if '.' in path else '##'} {heading}"
    fields = dict(model.model_fields)
    if model is not RegionTable and fields.keys() >= RegionTable.model_fields.keys():
        yield "This table also has the keys of [a region](#a-region)."
        fields = {key: fields[key] for key in fields if key not in RegionTable.model_fields}
    rows = []
    inner_tables = {}
    for key, field in fields.items():
        key_path = f"{path}.{key}".lstrip(".")
        meaning = _meaning(key_path, field)
        if inner := _model_in(field.annotation):
            if inner not in headings:
                is_list = get_origin(field.annotation) is tuple
                name = key_path.removeprefix("region.")
                headings[inner] = f"`[[{name}]]`" if is_list else f"`[{name}]`"
                inner_tables[key_path] = inner
            meaning += f" See [{headings[inner]}](#{_anchor(headings[inner])})."
        rows.append([f"`{key}`", _default(field), meaning])
    yield _table(["Key", "Default", "Meaning"], rows)
    for key_path, inner in inner_tables.items():
        yield from _sections(inner, key_path, headings)


def _meaning(key_path: str, field: FieldInfo) -> str:
    description = field.description
    if not description:
        log.warning("The study key %s has no description. Declare it with `option`.", key_path)
        return ""
    sentences = [_as_markdown(description)]
    choices = _choices_in(field.annotation)
    if not all(choice in description for choice in choices):
        sentences.append(f"The choices are {', '.join(f'`{choice}`' for choice in choices)}.")
    limits = [
        f"{words} {getattr(limit, name):,g}"
        for limit in field.metadata
        for name, words in LIMITS.items()
        if getattr(limit, name, None) is not None
    ]
    if limits and not key_path.endswith("seed"):
        sentences.append(f"It must be {' and '.join(limits)}.")
    return " ".join(sentences)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default in (None, (), {}) or isinstance(default, BaseModel):
        return ""
    return f"`{json.dumps(default)}`"


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _choices_in(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices_in(part)]


def api() -> Iterator[str]:
    """Ask mkdocstrings for every public name."""
    groups: dict[str, list[str]] = {"Classes": [], "Functions": [], "Figures": [], "Errors": []}
    for name in hpcfield.__all__:
        member = getattr(hpcfield, name)
        if inspect.isfunction(member):
            groups["Functions"].append(name)
        elif inspect.ismodule(member):
            groups["Figures"] += [f"{name}.{function}" for function in member.__all__]
        elif inspect.isclass(member):
            groups["Errors" if issubclass(member, Exception) else "Classes"].append(name)
    for heading, names in groups.items():
        yield f"## {heading}"
        for name in names:
            yield f"::: hpcfield.{name}"


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _as_markdown(text: str) -> str:
    """Keep the brackets, stars and bars of plain text, except within its `code`."""
    parts = text.replace("\\[", "[").split("`")
    parts[::2] = [re.sub(r"([\[\]*|])", r"\\\1", escape(part, quote=False)) for part in parts[::2]]
    return "`".join(parts)


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w ]", "", heading.lower()).replace(" ", "-")
