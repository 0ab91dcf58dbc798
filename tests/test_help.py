"""`--help` and the descriptions of study keys are whole, and their examples parse."""

import inspect
import re
import shlex
import subprocess
import sys
from typing import Literal, get_args, get_origin

import pytest
from pydantic import BaseModel
from test_docstrings import OBJECTS
from typer.main import get_command

from hpcfield.cli.main import app
from hpcfield.coils.builtin import BUILTIN_NAMES
from hpcfield.conventions import TensorMapping
from hpcfield.engine.clusters.config import Cluster
from hpcfield.model.solvers import METHODS
from hpcfield.options.settings import Settings
from hpcfield.study.study_file import StudyFile

COMMANDS = get_command(app).commands


def is_prose(text):
    """Whether a text has several words, starts with a capital and ends with a full stop."""
    return bool(re.fullmatch(r"[A-Z]\S*(\s+\S+){2,}\.", (text or "").strip()))


def unnamed(choices, text):
    return [each for each in choices if not re.search(rf"(?<![\w-]){each}(?![\w-])", text)]


def choices_in(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices_in(part)]


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        for field in annotation.model_fields.values():
            yield from tables_in(field.annotation)
    for part in get_args(annotation):
        yield from tables_in(part)


def examples_of(command):
    """The paragraphs of a command's help that are command lines, without the program's name."""
    paragraphs = f"{command.help}\n\n{command.epilog or ''}".split("\n\n")
    found = (re.fullmatch(r"(?:Example:\s+)?hpcfield (.+)", p.strip(), re.S) for p in paragraphs)
    return [shlex.split(each[1]) for each in found if each]


def without_spaces(text):
    return re.sub(r"[\s│]|\x1b\[[\d;]*m", "", text)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_and_its_flags_are_described_in_sentences(name):
    command = COMMANDS[name]
    assert is_prose(command.help.split("\n\n")[0])
    assert [each.name for each in command.params if not is_prose(each.help)] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_an_example_that_parses(name):
    command = COMMANDS[name]
    examples = examples_of(command)
    assert examples, "give the command `epilog=options.example(...)`"
    for first, *arguments in examples:
        assert first == name
        command.make_context(name, arguments)  # which refuses unknown, missing and wrong flags


@pytest.mark.parametrize("name", COMMANDS)
def test_the_printed_help_loses_no_text_to_markup(cli, monkeypatch, name):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 1000)
    code, out, _ = cli(name, "--help")
    assert code == 0
    command = COMMANDS[name]
    texts = [command.help, command.epilog or "", *(each.help for each in command.params)]
    printed = without_spaces(out)
    assert [text for text in texts if without_spaces(text) not in printed] == []


def test_flags_whose_choices_are_no_literal_list_them():
    flags = {each.name: each.help for each in COMMANDS["simulate"].params}
    assert unnamed(METHODS, flags["solver"]) == []
    assert unnamed(BUILTIN_NAMES, flags["coil"]) == []
    assert unnamed(get_args(TensorMapping), flags["anisotropy"]) == []


def test_every_key_of_a_study_file_and_of_a_cluster_file_is_described():
    lacking = [
        f"{table.__name__}.{key}"
        for table in {*tables_in(StudyFile), Cluster}
        for key, field in table.model_fields.items()
        if not is_prose(field.description)
    ]
    assert lacking == []


def test_the_description_of_an_option_names_all_its_choices():
    tables = {Settings}
    while more := {each for table in tables for each in table.__subclasses__()} - tables:
        tables |= more
    described = [
        (f"{table.__name__}.{key}", field)
        for table in tables
        for key, field in table.model_fields.items()
        if field.description and choices_in(field.annotation)
    ]
    assert len(described) > 20
    lacking = {key: unnamed(choices_in(f.annotation), f.description) for key, f in described}
    assert {key: choices for key, choices in lacking.items() if choices} == {}


def test_help_and_public_docstrings_use_one_word_for_one_thing():
    texts = [inspect.getdoc(value) for value in OBJECTS.values()]
    for command in COMMANDS.values():
        texts += [command.help, *(each.help for each in command.params)]
    for table in tables_in(StudyFile):
        texts += [field.description for field in table.model_fields.values()]
    # Only FMM-LU is "the direct solver", and a warning has no other name.
    assert re.findall(r"(?i)\b(?:direct\s+solves?|notes?|cautions?)\b", " ".join(texts)) == []


def test_help_needs_no_numerical_library():
    code = (
        "import sys; from hpcfield.cli.main import app; "
        "app(['optimize', '--help'], standalone_mode=False); "
        "print({'numpy', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split()[-1] == b"set()"
