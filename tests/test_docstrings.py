"""Every public parameter and attribute has its entry in a numpydoc docstring."""

import dataclasses
import inspect
import re
from typing import get_args

import pytest
from test_interface import parameters, public_objects

import hpcfield

# Attributes that their class's docstring describes in its text.
WITHOUT_ENTRY = {
    "hpcfield.Evaluator": {"points_mm"},
    "hpcfield.Subject": {"anatomy", "solving"},  # internal
}


def classes_in(annotation):
    """The classes of hpcfield in an annotation, and those that their fields hold."""
    if inspect.isclass(annotation) and annotation.__module__.startswith("hpcfield."):
        yield annotation
        if dataclasses.is_dataclass(annotation):
            for field in dataclasses.fields(annotation):
                yield from classes_in(field.type)
    for part in get_args(annotation):
        yield from classes_in(part)


def documented_objects():
    """What is exported, and the classes that it returns with their methods and properties."""
    exported = dict(public_objects())
    del exported["hpcfield.__version__"]
    found = dict(exported)
    for value in filter(inspect.isroutine, exported.values()):
        for returned in classes_in(inspect.signature(value).return_annotation):
            if returned.__name__ not in hpcfield.__all__:
                found[returned.__name__] = returned
                for name, member in vars(returned).items():
                    is_code = inspect.isroutine(member) or isinstance(member, property)
                    if is_code and not name.startswith("_"):
                        found[f"{returned.__name__}.{name}"] = member
    return found


OBJECTS = documented_objects()


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


def entries(text, title):
    """The names in a section that have a type and a description that ends as a sentence does."""
    found = re.findall(r"^(\w+) : .+\n((?:    .+\n?)+)", section(text, title), re.MULTILINE)
    return [name for name, description in found if description.strip().endswith(".")]


def attributes(value):
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    assigned = re.findall(r"self\.([a-z]\w*)(?:: [^=]+)? = ", inspect.getsource(value))
    return list(dict.fromkeys(assigned))


def test_the_classes_that_are_only_returned_are_found():
    assert {"Plan", "StorePlan", "StoreStatus", "Activity", "CoilCheck"} <= set(OBJECTS)


def test_the_version_is_a_release_number():
    assert re.fullmatch(r"\d+\.\d+\.\d+.*", hpcfield.__version__)


@pytest.mark.parametrize("name", OBJECTS)
def test_a_public_name_documents_its_parameters_its_attributes_and_its_result(name):
    value = OBJECTS[name]
    text = inspect.getdoc(value)
    assert text.split("\n")[0].endswith(".")
    assert entries(text, "Parameters") == [each.name for each in parameters(name, value)]
    if inspect.isroutine(value):
        assert re.match(r"\S.*\n    \S", section(text, "Returns"))
    if inspect.isclass(value):
        listed = entries(text, "Attributes")
        in_text = {each for each in WITHOUT_ENTRY.get(name, ()) if f"`{each}`" in text}
        assert listed == [each for each in attributes(value) if each not in in_text - {*listed}]
