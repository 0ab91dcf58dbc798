"""Arguments as the inputs of a job. Objects in memory are saved, as workers read only files."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcfield.api.common import PathLike, finished_store, output
from hpcfield.api.registration import ChosenRegistration
from hpcfield.engine.inputs import StoreInput
from hpcfield.errors import InputError
from hpcfield.formats.memory import (
    head_file,
    image_file,
    is_path,
    memory_content,
    points_file,
    table_file,
)
from hpcfield.model.coil import CoilInput, coil_file
from hpcfield.model.heads import HeadInput, checked_conductivities
from hpcfield.model.points import PointsInput, points_input
from hpcfield.model.poses import poses_file
from hpcfield.options.heads import SolverOptions
from hpcfield.options.inputs import FileInput, file_checksum
from hpcfield.options.trust import Trust
from hpcfield.store.atomic import write_atomically
from hpcfield.store.layout import METADATA
from hpcfield.store.store import Store

_SAVED = re.compile(r"[a-z]+-[0-9a-f]{16}\.(csv|nii|npy)")


class JobArguments:
    """Describes the inputs of the job that writes `out`."""

    def __init__(self, out: PathLike, trust: Sequence[str] = ()) -> None:
        self.trust = Trust.checked(trust=trust).trust
        self.out = output(out)
        self._folder = self.out.with_name(f"{self.out.name}.inputs")

    def head(self, head: Any, conductivities: Any, anisotropy: Any, tensor: Any) -> HeadInput:
        """Describe a head. The mesh of a label volume is kept beside the store."""
        source = head_file(head)
        described = HeadInput.of(
            source if isinstance(source, str) else self.on_disk(source),
            checked_conductivities(conductivities),
            anisotropy=anisotropy,
            tensor=self.image(tensor, "tensor"),
            trust=self.trust,
        )
        return described.meshed_into(self.out.parent)

    def head_or_basis(
        self,
        head: Any,
        solver: SolverOptions,
        conductivities: Any,
        anisotropy: Any,
        tensor: Any,
    ) -> HeadInput | StoreInput:
        """Describe a head, or the store of a basis, which takes none of the other arguments."""
        if not (is_path(head) and (output(head) / METADATA).is_file()):
            return self.head(head, conductivities, anisotropy, tensor)
        if conductivities or anisotropy or tensor is not None or solver != SolverOptions():
            raise InputError(f"{head}: a basis fixes solver and conductivities. Leave them out.")
        return finished_store(head, "basis")

    def registration(
        self, head: Callable[[], HeadInput], warp: Any, method: str
    ) -> ChosenRegistration:
        """Describe how a head is reached from a standard space. A fit is kept beside the store."""
        warp_file = self.image(warp, "warp")
        return ChosenRegistration(head, warp_file, method, self.trust, self.out.parent)

    def coil(self, coil: Any) -> CoilInput:
        """Describe a coil."""
        source = coil_file(coil)
        return CoilInput.of(source if isinstance(source, str) else self.on_disk(source))

    def poses(self, poses: Any) -> FileInput | None:
        """Describe poses."""
        return FileInput.of(self.on_disk(poses_file(poses)))

    def points(self, points: Any, head: HeadInput) -> PointsInput:
        """Describe points, which may be named by a part of the head."""
        return points_input(None if points is None else self.on_disk(points_file(points)), head)

    def listed_points(self, points: Any) -> FileInput | None:
        """Describe points that are given one by one, if any are."""
        return None if points is None else FileInput.of(self.on_disk(points_file(points)))

    def table(self, table: Any, role: str) -> FileInput | None:
        """Describe a table, if one is given."""
        return None if table is None else FileInput.of(self.on_disk(table_file(table, role)))

    def image(self, image: Any, role: str) -> FileInput | None:
        """Describe an image, if one is given."""
        return None if image is None else FileInput.of(self.image_path(image, role))

    def image_path(self, image: Any, role: str) -> Path:
        """Return the path of an image on disk."""
        return self.on_disk(image_file(image, role))

    def remove_unused(self) -> None:
        """Remove the saved objects that the store does not rest on, and then an empty folder."""
        if not self._folder.is_dir():
            return
        recorded = ""
        with suppress(InputError):
            recorded = str(Store(self.out).attributes["job"])
        for file in self._folder.iterdir():
            if _SAVED.fullmatch(file.name) and file.name not in recorded:
                file.unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()

    def on_disk(self, file: Path) -> Path:
        """Return a file's own path, or save one that is in memory."""
        content = memory_content(file)
        if content is None:
            return file
        role = file.stem.strip("<>")
        saved = self._folder / f"{role}-{file_checksum(file)[:16]}{file.suffix}"
        if not (saved.is_file() and saved.read_bytes() == content):
            try:
                write_atomically(saved, content)
            except OSError as error:
                raise InputError(
                    f"{self._folder}: {error.strerror}. Choose another output path."
                ) from None
        return saved


@contextmanager
def job_arguments(out: PathLike, trust: Sequence[str] = ()) -> Iterator[JobArguments]:
    """Describe a job's inputs, and afterwards keep only the saved objects that its store needs."""
    arguments = JobArguments(out, trust)
    try:
        yield arguments
    finally:
        arguments.remove_unused()
