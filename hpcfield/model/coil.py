"""A coil in memory, and a coil as an input."""

from pathlib import Path
from typing import Any, Self

from hpcfield.arrays import A_PER_US
from hpcfield.coils.builtin import BUILTIN_NAMES
from hpcfield.coils.coil import Coil as Windings
from hpcfield.errors import InputError, suggest
from hpcfield.formats.coils import coil_files, read_channels, read_coil
from hpcfield.formats.memory import MemoryFile, as_path, image_file, is_frame, table_file
from hpcfield.options.inputs import Input, existing_file, file_checksum, json_checksum
from hpcfield.options.settings import SourceName


class CoilInput(Input):
    """A built-in coil, or that of a file."""

    source: SourceName

    @classmethod
    def of(cls, name: str | Path, base: Path = Path()) -> Self:
        """Describe a coil by its name, or by a path that is relative to `base`."""
        if str(name) in BUILTIN_NAMES:
            return cls(source=str(name))
        if not Path(name).suffix and not (base / name).exists():
            raise InputError(
                f"'{name}' is neither a file nor a built-in coil. "
                + suggest(str(name), BUILTIN_NAMES)
            )
        path = existing_file(as_path(name), base)
        return cls(source=path if isinstance(path, MemoryFile) else str(path))

    def fingerprint(self) -> str:
        """Return a checksum of all the coil's files, or the name of a built-in one."""
        files = coil_files(self.source)
        return json_checksum([file_checksum(path) for path in files]) if files else str(self.source)

    def load(self) -> Windings:
        """Read and check the coil."""
        return read_coil(self.source)


class Coil:
    """A TMS coil in memory. Make one with `Coil.load`.

    It keeps the table of its field between calls, so one coil should serve all subjects.

    Attributes
    ----------
    name : str
        The name that the coil's file gives it.
    max_didt_a_per_us : float or None
        The dI/dt at the stimulator's full output in A/µs, if the file states it.
    """

    def __init__(self, source: CoilInput) -> None:
        self._source = source
        self._fingerprint = source.fingerprint()
        self._windings = source.load()
        self.name = self._windings.name
        limit = self._windings.max_didt
        self.max_didt_a_per_us = limit / A_PER_US if limit else None

    @classmethod
    def load(cls, coil: "CoilLike") -> "Coil":
        """Read and check a coil.

        Parameters
        ----------
        coil : str, path, DataFrame or nibabel image
            "figure8", "circular" or "double-cone"; a .ccd, .tcd, .nii.gz, .csv or .toml file; a
            table of a wire's path, with the columns x_mm, y_mm and z_mm; or an image of the vector
            potential in T·m per ampere.

        Returns
        -------
        Coil
            The coil, in its own frame: z points into the head, and y away from the handle.

        Raises
        ------
        InputError
            If the coil cannot be read, or is not plausible.
        """
        return coil if isinstance(coil, Coil) else cls(CoilInput.of(coil_file(coil)))

    def __repr__(self) -> str:
        parts = [repr(self.name), f"{len(self._windings.positions):,} elements"]
        if self._windings.casing is not None:
            parts.append("with casing")
        if self.max_didt_a_per_us:
            parts.append(f"at most {self.max_didt_a_per_us:.0f} A/µs")
        return f"<Coil {', '.join(parts)}>"


CoilLike = Any  # a Coil, a built-in name, a path, a DataFrame or a nibabel image


def coil_file(coil: CoilLike) -> str | Path:
    """Return the name or the file, on disk or in memory, that a coil argument stands for."""
    if isinstance(coil, Coil):
        if coil._source.fingerprint() != coil._fingerprint:
            raise InputError(
                f"{coil._source.source}: it has changed since it was loaded. Load it again."
            )
        return coil._source.source
    if isinstance(coil, str):
        return coil
    return table_file(coil, "coil") if is_frame(coil) else image_file(coil, "coil")


def channels_of(coil: CoilLike) -> list[Windings]:
    """Return the sources of each channel of an array."""
    return read_channels(CoilInput.of(coil_file(coil)).source)


def windings_of(coil: CoilLike) -> Windings:
    """Return the sources of a coil argument, in SI units."""
    return Coil.load(coil)._windings
