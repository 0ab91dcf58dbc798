"""Current through scalp electrodes: solve the montages in blocks, then image each one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.resampling import grid_round
from hpcfield.anatomy.volumes import voxel_centres
from hpcfield.arrays import MM, Floats, Ints, blocks
from hpcfield.engine.job import Footprint, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import InputError
from hpcfield.formats.exports import nifti_file, packed
from hpcfield.formats.nifti import image_notes, read_grid, read_header
from hpcfield.jobs.injecting import InjectionJob
from hpcfield.jobs.resident import in_place_of_solver, resident_subject
from hpcfield.jobs.solving import solver_footprint
from hpcfield.kernels.biot_savart import wire_field_z
from hpcfield.kernels.simd import LANES
from hpcfield.model.montages import MILLIAMPERE, MontageInput
from hpcfield.options.currents import ImageOptions
from hpcfield.options.inputs import FileInput
from hpcfield.solvers.fem.imaging import Imager, Sampling
from hpcfield.store import variables
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

_MOST_SAMPLES = 2**27
_USUAL_BOX = (180 * MM) * (220 * MM) * (220 * MM)
_COARSEST_SAMPLING_MM = 1.5
_FEWEST_PAD_NODES = 12
_AFFINE_TO_MM = np.diag([1 / MM] * 3 + [1])
_AFFINE_FROM_MM = np.diag([MM] * 3 + [1])


class TesJob(InjectionJob, ImageOptions):
    """Solves for the currents of montages, and images their magnetic field if asked."""

    kind = "tes"
    always_keyed = frozenset({"like"})
    montage: MontageInput
    like: FileInput | None = None  # an image whose grid the results take

    @model_validator(mode="after")
    def _has_one_grid(self) -> Self:
        if self.voxel_mm and self.like:
            raise ValueError("voxel_mm and like both give the image's grid. Keep one of them.")
        return self

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes, the points, the montages and the samples of an image."""
        samples = 0
        if self.voxel_mm or self.like:
            spacing = min(self.voxel_mm or 1, _COARSEST_SAMPLING_MM) * MM
            samples = int(_USUAL_BOX / spacing**3)
        counts = {"montages": len(self.montage.montages), "samples": samples}
        return {**super().estimate_sizes(upstream), **counts}

    def layout(self) -> Layout:
        """Check the head and the points, put the pads on the scalp, and lay out any image."""
        head = self.mesh()
        points, notes = self.checked_points()
        anatomy = resident_subject(self.head, cap=self.cap).anatomy
        finder = anatomy.site_finder()
        centres, pads = self.montage.on(head, finder)
        if finder.used_cap():
            notes += anatomy.cap_notes()
        if self.like:
            notes += image_notes(self.like.path)
        leads = self.montage.leads(centres)
        arrays = variables.point_variables(points)
        arrays |= self._montage_variables(len(points), centres, pads)
        samples = 0
        if self.like or self.voxel_mm:
            samples, images = self._image_variables(head, has_leads=bool(leads))
            arrays |= images
        elif leads:
            notes.append("leads add only to the image of Bz. Give a voxel size for one.")
        notes += [
            f"the electrode '{electrode.name}' covers only {len(pad)} nodes. Its voltage is rough."
            for electrode, pad in zip(self.montage.electrodes, pads, strict=True)
            if len(pad) < _FEWEST_PAD_NODES
        ]
        sizes = {
            "nodes": len(head.nodes),
            "points": len(points),
            "montages": len(self.montage.montages),
            "samples": samples,
        }
        return Layout(sizes, arrays, notes=notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the blocks of montages, their values at the points, and their images."""
        allocate = [Task(_allocate, scratch=True)]
        count = len(blocks(sizes["montages"], LANES))
        solve = parallel_tasks(_solve, count, allocate, self.block_seconds(sizes), scratch=True)
        tasks = allocate + solve + [Task(_probe, block.index, (block,), 2) for block in solve]
        if sizes["samples"]:
            seconds = 2 + 2e-6 * sizes["samples"]
            for row in range(sizes["montages"]):
                tasks.append(Task(_image, row, (solve[row // LANES],), seconds))
        return tasks

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver, of a block's values, and of one image."""
        return solver_footprint(
            self.solver_method,
            sizes["nodes"],
            memory=100 * LANES * sizes["points"] + 250 * sizes["samples"],
            disk=(28 * sizes["points"] + 15 * sizes["samples"]) * sizes["montages"],
            scratch=4 * sizes["nodes"] * sizes["montages"],
        )

    def _montage_variables(
        self, points: int, centres: Floats, pads: list[Ints]
    ) -> dict[str, Variable]:
        montages = [montage.name for montage in self.montage.montages]
        electrodes = [electrode.name for electrode in self.montage.electrodes]
        by_montage = {"montage": len(montages)}
        scalars = by_montage | {"point": points}
        vectors = scalars | {"xyz": 3}
        file = {"montage": min(LANES, len(montages))}
        chunk = {"montage": 1}
        currents_ma = self.montage.currents / MILLIAMPERE
        return {
            "montage": constant_variable(montages, "montage", "their names"),
            "electrode": constant_variable(electrodes, "electrode", "their names"),
            "electrode_mm": constant_variable(centres / MM, "electrode xyz", "the pads' centres"),
            "pad_node": constant_variable(
                np.concatenate(pads), "contact", "the nodes under the pads"
            ),
            "pad_nodes": constant_variable(list(map(len, pads)), "electrode", "how many each has"),
            "current_ma": constant_variable(currents_ma, "montage electrode", "into the head"),
            "electrode_v": Variable(
                by_montage | {"electrode": len(pads)}, "their mean is zero", file
            ),
            "V": Variable(scalars, "potential in V", file, chunk),
            "E": Variable(vectors, "electric field in V/m", file, chunk),
            "J": Variable(vectors, "current density in A/m²", file, chunk),
        }

    def _image_variables(self, head: Head, *, has_leads: bool) -> tuple[int, dict[str, Variable]]:
        """Return the number of samples that an image takes, and its arrays."""
        if self.like:
            shape, affine = read_grid(self.like.path)
        else:
            shape, affine = grid_round(head.scalp.vertices, (self.voxel_mm or 0) * MM)
        sampling = Sampling.of(shape, affine, head.scalp.vertices)
        samples = int(np.prod(sampling.shape, dtype=float))
        if samples > _MOST_SAMPLES:
            raise InputError(
                f"{self.like.path if self.like else self.out}: covering the image and the head "
                f"takes {samples:,} samples, over the limit of {_MOST_SAMPLES:,}. Take larger "
                "voxels, or an image in this head's frame."
            )
        dims = {"montage": len(self.montage.montages)} | dict(zip("ijk", shape, strict=True))
        file = {"montage": 1}
        arrays = {
            "affine_mm": constant_variable(_AFFINE_TO_MM @ affine, "row column", "of i, j, k"),
            "Bz": Variable(dims, "in T, of the currents in the head and any leads", file),
        }
        if has_leads:
            arrays["Bz_leads"] = Variable(dims, "the leads' part of Bz", file)
        return samples, arrays


def _pads(store: Store) -> list[Ints]:
    return np.split(store.read("pad_node"), store.read("pad_nodes").cumsum()[:-1])


def _allocate(_job: TesJob, store: Store, _index: int) -> None:
    dims = {"montage": store.sizes["montages"], "node": store.sizes["nodes"]}
    store.add_scratch({"potential": Variable(dims, "in V", {"montage": LANES}, {"montage": 1})})


def _solve(job: TesJob, store: Store, index: int) -> None:
    rows = blocks(store.sizes["montages"], LANES)[index]
    pads = _pads(store)
    contacts = np.array([pad[0] for pad in pads])  # a pad's nodes have one potential
    to_nodes = csr_array(
        (np.ones(len(pads)), contacts, np.arange(len(pads) + 1)), (len(pads), store.sizes["nodes"])
    )
    currents = csr_array(job.montage.currents[rows]) @ to_nodes
    potentials = job.injection(store, pads).potentials(currents)
    reference = potentials[:, contacts].mean(axis=1, keepdims=True)
    store.write("scratch/potential", potentials - reference, rows)


def _probe(job: TesJob, store: Store, index: int) -> None:
    rows = blocks(store.sizes["montages"], LANES)[index]
    potentials = store.read("scratch/potential", rows)
    probed = job.probe(store)(potentials)
    store.write("electrode_v", potentials[:, [pad[0] for pad in _pads(store)]], rows)
    store.write("V", probed.potential, rows)
    store.write("E", probed.field, rows)
    store.write("J", probed.current_density, rows)


def _image(job: TesJob, store: Store, row: int) -> None:
    job.check_inputs(store, "head", "montage")
    head = job.mesh()
    shape = store.shape("Bz")[1:]
    affine = _AFFINE_FROM_MM @ store.read("affine_mm")
    sampling = Sampling.of(shape, affine, head.scalp.vertices)
    imager = in_place_of_solver((store.key, Imager), lambda: Imager(head, sampling))
    density, flux = imager(store.read("scratch/potential", row))
    leads = job.montage.leads(store.read("electrode_mm") * MM)
    if leads:
        of_leads = _leads_flux(leads, job.montage.currents[row], shape, affine)
        store.write("Bz_leads", of_leads, row)
        flux += of_leads
    store.write("Bz", flux, row)
    name = job.montage.montages[row].name
    like = read_header(job.like.path) if job.like else None
    for label, values, unit in (("J", density, "A/m2"), ("Bz", flux, "T")):
        image = nifti_file(values, affine, f"{label} in {unit}", like)
        store.write_file(f"{name}_{label}.nii.gz", packed(image, ".gz"))


def _leads_flux(
    leads: dict[int, Floats], currents: Floats, shape: tuple[int, ...], affine: Floats
) -> Floats:
    voxels = voxel_centres(shape, affine)
    flux = np.zeros(shape, np.float32)
    for electrode, path in leads.items():
        if currents[electrode]:
            flux += currents[electrode] * wire_field_z(path, voxels).reshape(shape)
    return flux
