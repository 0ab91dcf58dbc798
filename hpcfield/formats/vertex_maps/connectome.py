"""The GIFTI and CIFTI-2 files of the Human Connectome Project and its tools."""

import io
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpcfield.anatomy.cortex import LEFT, NO_SIDE, RIGHT
from hpcfield.errors import InputError
from hpcfield.formats.gifti_limits import check_markup, unpacks_beyond
from hpcfield.formats.vertex_maps.vertex_map import MAX_BYTES, MAX_VERTICES, VertexMap

_GIFTI_SIDES = {"CortexLeft": LEFT, "CortexRight": RIGHT}
_CIFTI_SIDES = {"CIFTI_STRUCTURE_CORTEX_LEFT": LEFT, "CIFTI_STRUCTURE_CORTEX_RIGHT": RIGHT}
_CIFTI_EXTENSION = 32


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """Turn nibabel's errors, which are of a dozen kinds, into one, and keep it quiet."""
    logger = logging.getLogger("nibabel.global")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception:
        raise InputError(f"this is not a whole {kind} file. Copy or export it again.") from None
    finally:
        logger.disabled = was_disabled


def parse_gifti(data: bytes) -> VertexMap:
    """Read a .label.gii, .func.gii or .shape.gii file that holds one map."""
    from nibabel.gifti.gifti import GiftiImage  # slow to import

    with _parsing("GIFTI"):
        check_markup(data)
        if unpacks_beyond(data, MAX_BYTES):
            raise InputError(
                f"unpacked, it is over the limit of {MAX_BYTES >> 20} MiB. Save the one map that "
                "you want by itself."
            )
        image = GiftiImage.from_bytes(data)
        geometry = [*image.get_arrays_from_intent("pointset")]
        geometry += image.get_arrays_from_intent("triangle")
        arrays = [array for array in image.darrays if array not in geometry]
        if not arrays:
            raise InputError("it holds no values. Give a .label.gii, .func.gii or .shape.gii file.")
        _require_one_map(sum(int(np.prod(array.data.shape[1:])) for array in arrays), "metric")
        values = arrays[0].data.astype(np.float64).ravel()
        if not 0 < len(values) <= MAX_VERTICES:
            raise ValueError("no hemisphere has as many vertices")
        structure = {**arrays[0].meta, **image.meta}.get("AnatomicalStructurePrimary", "")
        names = {}
        if arrays[0] in image.get_arrays_from_intent("label"):
            labels = image.labeltable.labels
            names = {int(label.key): str(getattr(label, "label", "")) for label in labels}
        return VertexMap(values, _GIFTI_SIDES.get(structure, NO_SIDE), names)


def parse_cifti(data: bytes) -> list[VertexMap]:
    """Read the cortex of a dense CIFTI-2 file that holds one map. Its voxels are left out.

    The file is opened as plain NIfTI-2, since nibabel refuses some of the project's own as CIFTI.
    """
    from nibabel.nifti2 import Nifti2Header

    with _parsing("CIFTI-2"):
        stream = io.BytesIO(data)
        header = Nifti2Header.from_fileobj(stream, check=False)
        (extension,) = (e for e in header.extensions if e.get_code() == _CIFTI_EXTENSION)
        matrix = extension.get_content().matrix
        models = list(matrix.get_index_map(1).brain_models)
        if not models:
            raise InputError(
                "it holds parcels, not vertices. Give a .dlabel.nii or .dscalar.nii file."
            )
        shape = header.get_data_shape()
        maps, _ = shape[4:]
        _require_one_map(maps, "cifti")
        if math.prod(map(abs, shape)) > len(data):
            raise ValueError("it is cut short")
        values = np.asarray(header.data_from_fileobj(stream), np.float64).ravel()
        names = _cifti_names(matrix.get_index_map(0))
        found = [
            _scattered(model, values, names)
            for model in models
            if model.brain_structure in _CIFTI_SIDES
        ]
    if not found:
        raise InputError("it holds no vertices of the cortex. Give its voxels as a NIfTI volume.")
    return found


def _cifti_names(rows: Any) -> dict[int, str]:
    tables = [each.label_table for each in rows.named_maps if each.label_table]
    return {int(key): str(label.label) for table in tables for key, label in table.items()}


def _scattered(model: Any, columns: Any, names: dict[int, str]) -> VertexMap:
    vertices = np.array(list(model.vertex_indices))
    if not 0 <= vertices.min() < model.surface_number_of_vertices <= MAX_VERTICES:
        raise ValueError("no hemisphere has these vertices")
    own = columns[model.index_offset : model.index_offset + model.index_count]
    if len(own) != len(vertices):
        raise ValueError("its counts disagree")
    values = np.full(model.surface_number_of_vertices, np.nan)
    values[vertices] = own
    return VertexMap(values, _CIFTI_SIDES[model.brain_structure], names)


def _require_one_map(count: int, kind: str) -> None:
    if count != 1:
        raise InputError(
            f"it holds {count} maps. Save the one that you want by itself, as with "
            f"`wb_command -{kind}-merge`."
        )
