"""The files of the commands that work on a `Subject`, and keep no store."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcfield.arrays import A_PER_US, from_mm
from hpcfield.formats.coils import driven_toml
from hpcfield.formats.points import POSITION
from hpcfield.formats.pose_table import poses_csv
from hpcfield.formats.result_table import rows_csv
from hpcfield.model.coil import CoilInput
from hpcfield.store.atomic import write_atomically

if TYPE_CHECKING:
    import xarray


def write_driven_array(
    coil_file: Path, pose_file: Path, array: str, found: "xarray.Dataset"
) -> None:
    """Write a steered array as a coil, and its pose with the dI/dt of the strongest channel."""
    currents = found["didt_a_per_us"].to_numpy()
    strongest = np.abs(currents).max(keepdims=True)
    pose = from_mm(found["matrix_mm"].to_numpy()[None])
    shares = (currents / strongest).tolist()
    write_atomically(coil_file, driven_toml(CoilInput.of(array).source, shares))
    write_atomically(pose_file, poses_csv(["steered"], pose, A_PER_US * strongest))


def write_quasipotentials(file: Path, found: "xarray.Dataset") -> None:
    """Write one pose's quasi-potentials as a table, or as a column for NEURON's `scanf`."""
    potentials = found["psi_mv"].to_numpy().tolist()
    if file.suffix.lower() == ".txt":
        write_atomically(file, "".join(f"{value:.9g}\n" for value in potentials).encode())
        return
    columns = {name: found[name].to_numpy() for name in ("id", "parent", "fibre")}
    columns |= zip(POSITION, found["point_mm"].to_numpy().T, strict=True)
    columns |= zip((f"e{axis}_v_per_m" for axis in "xyz"), found["E"].to_numpy().T, strict=True)
    table = np.column_stack([*columns.values(), potentials]).tolist()
    names = [*columns, "psi_mv"]
    write_atomically(file, rows_csv([dict(zip(names, row, strict=True)) for row in table]))
