"""The best pose for every parcel of an atlas: means → map → best."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.analysis.plausibility.doubts import judged
from hpcfield.anatomy.coordinates import ScalpSystem
from hpcfield.anatomy.parcels import ParcelShares
from hpcfield.arrays import MM, blocks
from hpcfield.cache import LastValue
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import failing_in
from hpcfield.formats.result_table import rows_csv
from hpcfield.jobs.mesh import mesh_jobs
from hpcfield.jobs.registration import registration_jobs
from hpcfield.jobs.resident import resident_coil, resident_subject, stored_scalp
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.atlases import (
    SITES_PER_BLOCK,
    AtlasInput,
    SiteMap,
    atlas_result,
    atlas_rows,
    means_in,
    registration_behind,
)
from hpcfield.model.coil import CoilInput
from hpcfield.model.frames import Landmarks, Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.solvers import SolverChoice
from hpcfield.options.atlas import AtlasOptions
from hpcfield.store import basis, targeting, variables
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import FINDINGS, read_result, result_file
from hpcfield.store.store import Store
from hpcfield.targeting.atlas import AtlasSearch, scalp_grid
from hpcfield.targeting.atlas_results import AtlasResult

ATLAS_STORE = "atlas.zarr"  # in a participant's folder
POSE_SECONDS = 1.5e-4
USUAL_PARCELS = 400  # for a plan, which does not read the atlas

_NODE_BYTES = 1200
_PANEL_BYTES = 3e8
_READING_SECONDS = 1e-5  # for each point of the basis

_search: LastValue[AtlasSearch] = worker_cache()


class AtlasJob(Job, AtlasOptions, SolverChoice):
    """Scores all parcels from a basis. The solver is the basis's, and nothing is solved."""

    kind = "atlas"
    result_type = AtlasResult
    never_keyed = frozenset({"solver", "solver_options"})
    head: HeadInput
    basis: StoreInput
    coil: CoilInput
    atlas: AtlasInput
    landmarks: Landmarks

    @property
    def registration(self) -> Registration | None:
        """The registration on which the parcels or the landmarks rest, if any."""
        return registration_behind(self.atlas, self.landmarks)

    def prerequisites(self) -> list[Job]:
        """List the mesh of a label volume, and a deformable registration."""
        return [*mesh_jobs(self.head), *registration_jobs(self.atlas.registration)]

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the poses and the points, and guess the parcels."""
        basis_sizes = self.basis.sizes("basis", upstream)
        space = self.search_space()
        return {
            "nodes": basis_sizes["nodes"],
            "cortex": basis_sizes["points"],
            "positions": len(scalp_grid(space.step)),
            "angles": len(space.angles),
            "parcels": USUAL_PARCELS,
        }

    def layout(self) -> Layout:
        """Check the coil and the landmarks, and find what each point counts in each parcel."""
        notes = judged(coil_doubts(resident_coil(self.coil)))
        source = self.basis.open("basis")
        anatomy = self.anatomy()
        parcels, of_parcels = self.atlas.in_basis(source, anatomy)
        system = anatomy.scalp_system()
        notes += of_parcels + anatomy.cap_notes()
        sizes = {**self.estimate_sizes({}), "parcels": len(parcels.names)}
        by_site = {"position": sizes["positions"], "parcel": sizes["parcels"]}
        file = {"position": min(SITES_PER_BLOCK, sizes["positions"])}
        grid = scalp_grid(self.search_space().step)
        arrays = variables.scalp_variables(anatomy.scalp) | {
            "parcel": constant_variable(parcels.names, "parcel", "their names"),
            "share": constant_variable(parcels.shares, "term", "of a point in a parcel's mean"),
            "share_parcel": constant_variable(parcels.parcels, "term", "that parcel, from zero"),
            "share_point": constant_variable(parcels.points, "term", "that point of the basis"),
            "landmark_mm": constant_variable(
                system.landmarks / MM, "landmark xyz", "nasion, inion, and left and right ear"
            ),
            "coordinates": constant_variable(grid, "position pair", "nasion_inion and left_right"),
            "value": Variable(by_site, "‖⟨E⟩‖ in V/m at 1 A/µs, at the best allowed angle", file),
            "midline_deg": Variable(by_site, "that angle of the handle, from the midline", file),
        }
        return Layout(sizes, arrays, {"valid_region": source.attributes["valid_region"]}, notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the modes' means, the blocks of the map, and the choice of the best poses."""
        reading = 1 + _READING_SECONDS * sizes["cortex"]
        first = [Task(_means, seconds=reading)]
        count = len(blocks(sizes["positions"], SITES_PER_BLOCK))
        seconds = POSE_SECONDS * sizes["positions"] * sizes["angles"] / count
        maps = parallel_tasks(_map, count, first, seconds)
        return first + maps + parallel_tasks(_best, 1, maps, reading)

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the head, of some modes, and of one block of the map."""
        block = 4 * SITES_PER_BLOCK * sizes["angles"] * sizes["parcels"]
        disk = 8 * sizes["positions"] * sizes["parcels"] + 1.2e7
        memory = WORKER_MEMORY + _NODE_BYTES * sizes["nodes"] + _PANEL_BYTES + 2 * block + disk
        return Footprint(memory, disk, setup_seconds=2, remedy="take larger steps")

    def restate(self, store: Store) -> None:
        """Give the doses for the field that is wanted now."""
        result = read_result(store, AtlasResult)
        if result.parcels[0].dose.wanted_v_per_m != self.wanted_v_per_m:
            files = _result_files(result.for_field(self.wanted_v_per_m))
            store.rewrite_files(Task(_best).name, files)

    def anatomy(self) -> Anatomy:
        """Return the head, with the files that its landmarks come from."""
        warp = self.landmarks.registration.warp
        return resident_subject(self.head, cap=self.landmarks.cap, warp=warp).anatomy

    def search(self, store: Store) -> AtlasSearch:
        """Return what scores the parcels at any pose, once the task `means` has stored that."""

        def read() -> AtlasSearch:
            return AtlasSearch(
                ScalpSystem(stored_scalp(store), store.read("landmark_mm") * MM),
                resident_coil(self.coil),
                self.search_space(),
                basis.read_region(store),
                basis.read_currents(store),
                store.read("mode_mean"),
            )

        self.check_inputs(store, "coil")
        return _search.get(store.key, read)


def _read_parcels(store: Store) -> ParcelShares:
    terms = map(store.read, ("share_parcel", "share_point", "share"))
    return ParcelShares(store.read("parcel").tolist(), *terms)


def _means(job: AtlasJob, store: Store, _: int) -> None:
    job.check_inputs(store, "basis")
    source = job.basis.open("basis")
    means = means_in(source, _read_parcels(store))
    description = "c · mode_mean is each parcel's mean field"
    store.add_variables(
        targeting.current_variables(basis.read_currents(source))
        | {"mode_mean": constant_variable(means, "functional parcel xyz", description)}
    )


def _map(job: AtlasJob, store: Store, index: int) -> None:
    rows = blocks(store.sizes["positions"], SITES_PER_BLOCK)[index]
    values, angles = job.search(store).best_by_site(store.read("coordinates", rows))
    store.write("value", values, rows)
    store.write("midline_deg", np.degrees(angles), rows)


def _best(job: AtlasJob, store: Store, _: int) -> None:
    job.check_inputs(store, "basis", "head")
    found = SiteMap(store.read("value"), np.radians(store.read("midline_deg").astype(float)))
    with failing_in(job.out):
        result = atlas_result(
            job.search(store),
            found,
            _read_parcels(store),
            job.basis.open("basis"),
            job.anatomy(),
            job.registration,
            job.wanted_v_per_m,
        )
    for name, content in _result_files(result).items():
        store.write_file(name, content)


def _result_files(result: AtlasResult) -> dict[str, bytes]:
    return {"best.csv": rows_csv(atlas_rows(result)), FINDINGS: result_file(result)}
