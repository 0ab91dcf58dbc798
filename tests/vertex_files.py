"""Per-vertex files as nibabel writes them, for the tests to read."""

import nibabel
import numpy as np
from nibabel import cifti2, freesurfer, gifti

STRUCTURES = ("CortexLeft", "CortexRight")


def save_annot(path, labels, names):
    colours = np.array([[10 + row % 200, 3 * (row // 200), 7, 0] for row in range(len(names))])
    freesurfer.write_annot(path, np.asarray(labels), colours, list(names))
    return path


def save_label(path, vertices):
    rows = "".join(f"{vertex}  1.0 -2.0 3.5 0.0\n" for vertex in vertices)
    path.write_text(f"#!ascii label, from subject x\n{len(vertices)}\n{rows}")
    return path


def save_morph(path, values):
    freesurfer.write_morph_data(path, np.asarray(values, np.float32))
    return path


def save_gifti(path, *maps, side=None, names=()):
    table = gifti.GiftiLabelTable()
    for key, name in enumerate(names):
        table.labels.append(gifti.GiftiLabel(key, 0, 0, 0, 1))
        table.labels[-1].label = name
    intent, dtype = ("label", np.int32) if names else ("shape", np.float32)
    arrays = [gifti.GiftiDataArray(np.asarray(values, dtype), intent) for values in maps]
    meta = {} if side is None else {"AnatomicalStructurePrimary": STRUCTURES[side]}
    gifti.GiftiImage(darrays=arrays, labeltable=table, meta=gifti.GiftiMetaData(meta)).to_filename(
        path
    )
    return path


def save_cifti(path, left, right, names=()):
    """Vertices whose value is NaN are left out, as the medial wall is. One voxel follows."""
    columns = cifti2.BrainModelAxis.from_mask(np.isfinite(left), STRUCTURES[0])
    columns += cifti2.BrainModelAxis.from_mask(np.isfinite(right), STRUCTURES[1])
    columns += cifti2.BrainModelAxis.from_mask(np.ones((1, 1, 1)), "thalamus_left", np.eye(4))
    rows = cifti2.ScalarAxis(["map"])
    if names:
        rows = cifti2.LabelAxis(["map"], [{k: (n, (0, 0, 0, 1)) for k, n in enumerate(names)}])
    values = np.r_[left, right, 1]
    image = nibabel.Cifti2Image(values[None, np.isfinite(values)].astype("f4"), (rows, columns))
    image.nifti_header.set_intent(3007 if names else 3006)
    image.to_filename(path)
    return path
