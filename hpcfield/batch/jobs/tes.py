"""Current through scalp electrodes: solve the montages in blocks, then image each one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.sparse import csr_array

from hpcfield.anatomy.resampling import grid_round
from hpcfield.anatomy.volumes import voxel_centres
from hpcfield.arrays import MM, Ints, blocks
from hpcfield.batch.cache import kept
from hpcfield.batch.frames import site_finder
from hpcfield.batch.inputs import FileInput
from hpcfield.batch.job import Footprint, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.injecting import InjectionJob
from hpcfield.batch.jobs.solving import solver_footprint
from hpcfield.batch.montages import MontageInput
from hpcfield.batch.settings import Number, Settings
from hpcfield.errors import InputError
from hpcfield.formats.exports import nifti_file, packed
from hpcfield.formats.nifti import read_grid
from hpcfield.kernels.biot_savart import wire_field_z
from hpcfield.kernels.simd import LANES
from hpcfield.solvers.fem.imaging import Imager, Sampling
from hpcfield.store import variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store

MOST_SAMPLES = 2**27
_USUAL_BOX = (180 * MM) * (220 * MM) * (220 * MM)


class ImageOptions(Settings):
    voxel_mm: Annotated[Number, Field(ge=0.3, le=20)] | None = None


class TesJob(InjectionJob, ImageOptions):
    kind = "tes"
    montage: MontageInput
    cap: FileInput | None = None
    like: FileInput | None = None  # an image whose grid the results take

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        if self.voxel_mm and self.like:
            raise ValueError("voxel_mm and like both give the image's grid. Keep one of them.")
        return self

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        voxel = min(self.voxel_mm or 1, 1.5) * MM
        samples = int(_USUAL_BOX / voxel**3) * bool(self.voxel_mm or self.like)
        counts = {"montages": len(self.montage.montages), "samples": samples}
        return {**super().estimate_sizes(upstream), **counts}

    def layout(self) -> Layout:
        (head, _), (points, notes) = self.elements(), self.checked_points()
        centres, pads = self.montage.on(head, site_finder(lambda: self.head, self.cap))
        leads, count = self.montage.leads(centres), len(self.montage.montages)
        each, file = {"montage": count}, {"montage": min(LANES, count)}
        vectors, one = each | {"point": len(points), "xyz": 3}, {"montage": 1}
        arrays = variables.point_variables(points) | {
            "montage": known([m.name for m in self.montage.montages], "montage", "their names"),
            "electrode": known(
                [e.name for e in self.montage.electrodes], "electrode", "their names"
            ),
            "electrode_mm": known(centres / MM, "electrode xyz", "the pads' centres"),
            "pad_node": known(np.concatenate(pads), "contact", "the nodes under the pads"),
            "pad_nodes": known(list(map(len, pads)), "electrode", "how many each has"),
            "current_ma": known(1e3 * self.montage.currents, "montage electrode", "into the head"),
            "electrode_v": Variable(each | {"electrode": len(pads)}, "their mean is zero", file),
            "V": Variable(each | {"point": len(points)}, "potential in V", file, one),
            "E": Variable(vectors, "electric field in V/m", file, one),
            "J": Variable(vectors, "current density in A/m²", file, one),
        }
        samples = 0
        if self.like or self.voxel_mm:
            shape, affine = (
                read_grid(self.like.path)
                if self.like
                else grid_round(head.scalp.vertices, (self.voxel_mm or 0) * MM)
            )
            samples = int(
                np.prod(Sampling.of(shape, affine, head.scalp.vertices).shape, dtype=float)
            )
            if samples > MOST_SAMPLES:
                raise InputError(
                    f"{self.like.path if self.like else self.out}: covering the image and the head "
                    f"takes {samples:,} samples, over the limit of {MOST_SAMPLES:,}. Take larger "
                    "voxels, or an image in this head's frame."
                )
            image = each | dict(zip("ijk", shape, strict=True))
            arrays["affine_mm"] = known(
                np.diag([1 / MM] * 3 + [1]) @ affine, "row column", "of i, j, k"
            )
            arrays["Bz"] = Variable(image, "in T, of the currents in the head and any leads", one)
            if leads:
                arrays["Bz_leads"] = Variable(image, "the leads' part of Bz", one)
        elif leads:
            notes.append("leads add only to the image of Bz. Give a voxel size for one.")
        notes += [
            f"the electrode '{electrode.name}' covers only {len(pad)} nodes. Its voltage is rough."
            for electrode, pad in zip(self.montage.electrodes, pads, strict=True)
            if len(pad) < 12
        ]
        sizes = {"nodes": len(head.nodes), "points": len(points), "montages": count}
        return Layout(sizes | {"samples": samples}, arrays, notes=notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        count, imaged = sizes["montages"], bool(sizes["samples"])
        allocate = stage(_allocate, 1, [], 0.1, scratch=True)
        solve = stage(
            _solve, len(blocks(count, LANES)), allocate, self.block_seconds(sizes), scratch=True
        )
        probe = [Task(_probe, each.index, (each,), 2) for each in solve]
        seconds = 2 + 2e-6 * sizes["samples"]
        images = [
            Task(_image, row, (solve[row // LANES],), seconds) for row in range(count * imaged)
        ]
        return allocate + solve + probe + images

    def footprint(self, sizes: Sizes) -> Footprint:
        each = 28 * sizes["points"] + 15 * sizes["samples"]
        return solver_footprint(
            self.chosen,
            sizes["nodes"],
            memory=100 * LANES * sizes["points"] + 250 * sizes["samples"],
            disk=each * sizes["montages"],
            scratch=4 * sizes["nodes"] * sizes["montages"],
        )


def _pads(store: Store) -> list[Ints]:
    return np.split(store.read("pad_node"), store.read("pad_nodes").cumsum()[:-1])


def _allocate(_: TesJob, store: Store, __: int) -> None:
    dims = {"montage": store.sizes["montages"], "node": store.sizes["nodes"]}
    store.add_scratch({"potential": Variable(dims, "in V", {"montage": LANES}, {"montage": 1})})


def _solve(job: TesJob, store: Store, index: int) -> None:
    rows, pads = blocks(store.sizes["montages"], LANES)[index], _pads(store)
    firsts = np.array([pad[0] for pad in pads])
    spread = csr_array(
        (np.ones(len(pads)), firsts, np.arange(len(pads) + 1)), (len(pads), store.sizes["nodes"])
    )
    potentials = job.injection(store, pads).potentials(
        csr_array(job.montage.currents[rows]) @ spread
    )
    store.write(
        "scratch/potential", potentials - potentials[:, firsts].mean(axis=1, keepdims=True), rows
    )


def _probe(job: TesJob, store: Store, index: int) -> None:
    job.head.check_unchanged(store, "head")
    rows = blocks(store.sizes["montages"], LANES)[index]
    potentials = store.read("scratch/potential", rows)
    store.write("electrode_v", potentials[:, [pad[0] for pad in _pads(store)]], rows)
    for name, values in job.fields(store, potentials).items():
        store.write(name, values, rows)


def _image(job: TesJob, store: Store, row: int) -> None:
    for role in ("head", "montage"):
        job.inputs()[role].check_unchanged(store, role)
    head, shape = job.elements()[0], store.shape("Bz")[1:]
    affine, name = np.diag([MM] * 3 + [1]) @ store.read("affine_mm"), job.montage.montages[row].name
    sampling = Sampling.of(shape, affine, head.scalp.vertices)
    imager = kept("imager", store.key, lambda: Imager(head, sampling), frees=("solver",))
    density, field = imager(store.read("scratch/potential", row))
    if leads := job.montage.leads(store.read("electrode_mm") * MM):
        points, own = voxel_centres(shape, affine), np.zeros(shape, np.float32)
        for electrode, path in leads.items():
            if current := job.montage.currents[row, electrode]:
                own += current * wire_field_z(path, points).reshape(shape)
        store.write("Bz_leads", own, row)
        field += own
    store.write("Bz", field, row)
    for label, values, unit in (("J", density, "A/m2"), ("Bz", field, "T")):
        data = nifti_file(values, affine, f"{label} in {unit}")
        store.write_file(f"{name}_{label}.nii.gz", packed(data, ".gz"))
