"""A study's participants, from a table or from a pattern of paths."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from hpcfield.errors import InputError, errors_at
from hpcfield.formats.participants import Participant, check_participants, read_participants
from hpcfield.study.tables import CohortSource


def find_participants(
    study: Path, cohort: CohortSource, notes: list[str], columns: Sequence[str] = ()
) -> list[Participant]:
    """List the participants that [cohort] names, with their cells of `columns`.

    The warnings about their table are added to `notes`.
    """
    base = study.absolute().parent
    pattern = str(Path(cohort.heads).expanduser()) if cohort.heads else None
    if cohort.participants is not None:
        with errors_at(f"{study}, cohort.participants"):
            table = base / Path(cohort.participants).expanduser()
            return read_participants(
                table, str(base / pattern) if pattern else None, notes, columns
            )
    place = f"{study}, cohort.heads"
    matches = sorted(glob.glob(pattern or ".", root_dir=base, recursive=True))  # noqa: PTH207
    if not matches:
        raise InputError(
            f"{place}: nothing matches '{cohort.heads}' in {base}. The pattern is relative to the "
            "study file."
        )
    heads = [base / match for match in matches]
    names = _names_of(heads)
    return check_participants(
        [Participant(name, str(head), base, place) for name, head in zip(names, heads, strict=True)]
    )


def _names_of(heads: list[Path]) -> list[str]:
    """Name each head after its file or folder, or by its BIDS label if all of those differ."""
    names = [_name_of(head) for head in heads]
    labels = [re.sub(r"^(sub-[A-Za-z0-9]+)_.*", r"\1", name) for name in names]
    return labels if len(set(labels)) == len(labels) else names


def _name_of(head: Path) -> str:
    if head.is_dir():
        return head.name.removeprefix("m2m_")
    if head.parent.name.startswith("m2m_"):
        return head.parent.name.removeprefix("m2m_")
    return Path(head.name.removesuffix(".gz")).stem
