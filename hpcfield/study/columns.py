"""Values that differ by person: "{column}" in a study file stands for a cell of the participant."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcfield.engine.documents import Location, texts_in, with_texts
from hpcfield.errors import InputError
from hpcfield.formats.participants import PLACEHOLDER, Participant
from hpcfield.options.settings import WrongKeyError
from hpcfield.study.study_file import StudyFile
from hpcfield.study.tables import StudyTables

# The keys whose text is taken as it stands. The pattern of heads is filled in with the table.
_LITERAL = re.compile(r"out|cohort\.(participants|heads)|\w+\.name")
_SAME_FOR_ALL = re.compile(
    r"(group|uncertainty)\..*|maps\.(spaces|permutations|seed)|cohort\.trust"
    r"|atlas\.step_\w+|search\.wanted_v_per_m|(search|measures)\.use_basis"
)
# Elsewhere, a path may hold braces that are part of a file's name.
_ALWAYS_COLUMNS = ("regions", "stimulations", "measures", "maps", "atlas", "motor_map")
_ID_COLUMN = "participant_id"


class StudyTemplate:
    """The content of a study file, from which each participant's own tables are made."""

    def __init__(self, path: Path, document: Mapping[str, Any]) -> None:
        self.path = path
        self._document = document
        self._uses = [
            (location, text, name)
            for location, text in texts_in(document)
            if not _LITERAL.fullmatch(_key(location))
            for name in PLACEHOLDER.findall(text)
            if name != _ID_COLUMN or location[0] == "maps"
        ]

    @property
    def columns(self) -> list[str]:
        """The names that stand in braces."""
        return list(dict.fromkeys(name for _, _, name in self._uses))

    def check_columns(self, person: Participant) -> None:
        """Refuse a column that no participant has, or that stands where all must agree."""
        for location, text, name in self._uses:
            place = f"{self.path}, {_key(location)}"
            if name in person.cells and _SAME_FOR_ALL.fullmatch(_key(location)):
                raise InputError(f"{place}: this must be the same for all. Give the value itself.")
            means_a_column = location[0] in _ALWAYS_COLUMNS or text == f"{{{name}}}"
            if name not in person.cells and means_a_column and name != _ID_COLUMN:
                raise InputError(
                    f"{place}: {{{name}}} stands for a column of the participants table, and "
                    "there is none of that name. Add it, and name that table as participants "
                    "under [cohort]."
                )

    def differs_by_person(self, person: Participant) -> bool:
        """Tell whether any value comes from a participant's row."""
        return any(name in person.cells or name == _ID_COLUMN for name in self.columns)

    def tables_of(self, person: Participant) -> StudyTables:
        """Fill in a participant's cells, and check the result."""
        filled = {location for location, _, _ in self._uses}

        def fill(location: Location, text: str) -> str:
            return person.filled(text) if location in filled else text

        try:
            return StudyFile.of_document(self.path, with_texts(self._document, fill))
        except WrongKeyError as error:
            columns = self._columns_at(error.location, person)
            if not columns or error.is_about_key:
                raise
            cells = " and ".join(f"{name} is '{person.cells[name][:40]}'" for name in columns)
            raise InputError(f"{person.place}: {cells}, which does not suit {error}") from error

    def _columns_at(self, wrong: Location, person: Participant) -> list[str]:
        """List the columns that were filled in at a location, within it or round it."""
        names = (
            name
            for location, _, name in self._uses
            if name in person.cells and location[: len(wrong)] == wrong[: len(location)]
        )
        return list(dict.fromkeys(names))


def _key(location: Location) -> str:
    return ".".join(part for part in location if isinstance(part, str))
