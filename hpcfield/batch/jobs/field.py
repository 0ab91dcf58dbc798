"""The field at a target's best pose, solved directly: its figures, and pictures for the report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy import rendering
from hpcfield.anatomy.cortex import cortical_normals
from hpcfield.anatomy.electrodes import as_written, ten_ten
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.points import DEFAULT_POINTS, grey_matter_points
from hpcfield.anatomy.registration import MniMap, overlap
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.sampling import tissue_surface
from hpcfield.anatomy.tetrahedra import volumes_and_shapes
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER, tissue_name
from hpcfield.arrays import MM, Floats
from hpcfield.batch.cache import kept
from hpcfield.batch.frames import CentralSurface, Landmarks, Registration
from hpcfield.batch.heads import AnyHead, HeadInput
from hpcfield.batch.inputs import StoreInput
from hpcfield.batch.job import Footprint, Job, Layout, Sizes, Task
from hpcfield.batch.jobs.factor import factor_jobs
from hpcfield.batch.jobs.optimize import search_behind
from hpcfield.batch.jobs.solving import prepared, solver_footprint
from hpcfield.batch.solver_choice import SolverChoice
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import applied, oriented
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES, mni_template
from hpcfield.store import targeting, variables
from hpcfield.store.layout import Variable
from hpcfield.store.store import Store
from hpcfield.targeting import measures

_SLICE = np.arange(-110, 110) * MM
_MNI_MIDDLE = np.array([0, -18, 10]) * MM
_POOR_OVERLAP = 0.8
_SLIVER = 1e-3  # volume over longest edge cubed


class FieldJob(Job, SolverChoice):
    kind = "field"
    optimum: StoreInput
    head: HeadInput
    landmarks: Landmarks | None = None
    registration: Registration | None = None  # if the target or the landmarks rest on it
    cortex: CentralSurface | None = None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        return {"nodes": self.head.count_nodes()}

    def prerequisites(self) -> list[Job]:
        return factor_jobs(self.chosen, self.head, self.out)

    def layout(self) -> Layout:
        if self.landmarks and self.landmarks.given() is not None:
            self.landmarks.system()
        image = {"row": rendering.PIXELS, "column": rendering.PIXELS}
        arrays = {
            "view": Variable(
                {"layer": 3} | image,
                "seen along the coil's axis, 220 mm wide: ‖E‖ on the cortex, light, and the coil",
                dtype="float16",
            ),
            "slices": Variable(
                {"content": 2, "axis": 3, "height": len(_SLICE), "width": len(_SLICE)},
                "through the target in steps of 1 mm: tags, and the template's share of brain",
                dtype="float16",
            ),
        }
        if self.cortex:
            vertices = self.cortex.load().vertices
            if self.cortex.spheres:
                self.cortex.on_fsaverage(vertices[:, 0])
                size = {"vertex": 2 * FSAVERAGE_VERTICES}
                arrays["fsaverage"] = Variable(size, "‖E‖ at 1 A/µs on fsaverage5, left then right")
        return Layout(self.estimate_sizes({}), arrays)

    def tasks(self, sizes: Sizes) -> list[Task]:
        solve = 16 * self.chosen.solve_seconds * self.chosen.unknowns(sizes["nodes"])
        return [Task(_solve, seconds=3 + 8e-6 * sizes["nodes"] + solve)]

    def footprint(self, sizes: Sizes) -> Footprint:
        return solver_footprint(self.chosen, sizes["nodes"], memory=3e8, disk=1.8e6)

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        return store.read_findings()

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        found = findings["measures"]
        return (
            f"{found['region_mean_v_per_m']:.3f} V/m in the region, "
            f"{found['peak_99.9_v_per_m']:.3f} at the peak"
        )


def _solve(job: FieldJob, store: Store, _: int) -> None:
    for role, given in job.inputs().items():
        given.check_unchanged(store, role)
    search, source = search_behind(job.optimum)
    search.coil.check_unchanged(source, "coil")
    head, goal, coil = job.head.load(), targeting.read_goal(source), search.coil.load()
    pose, inside = variables.from_mm(source.read("best_matrix_mm")), goal.weights > 0
    region, weights = goal.points[inside], goal.weights[inside]
    shared = tuple(each and each.fingerprint() for each in (job.head, job.cortex, job.registration))
    samples, volume, surface = kept("cortex", shared, lambda: _cortex(head, job.cortex))
    normals = cortical_normals(head, region) if isinstance(head, Head) else np.nan * region
    parts = [region, samples, surface.vertices[: None if job.cortex else 0]]
    response = prepared(job.head, job.chosen, store).at(np.vstack(parts))
    fields = response.forward([PlacedCoil(coil, pose)])[0]
    in_region, in_cortex, on_surface = np.split(fields, np.cumsum([len(region), len(samples)]))
    if job.cortex:
        sizes = np.linalg.norm(on_surface, axis=1)
        if job.cortex.spheres:
            store.write("fsaverage", job.cortex.on_fsaverage(sizes))
    else:
        nearest = KDTree(samples, balanced_tree=False).query(surface.vertices, 4)[1]
        sizes = np.linalg.norm(in_cortex, axis=1)[nearest].mean(axis=1)
    camera = oriented(pose[None, :3, 3], -pose[None, :3, 2], np.zeros(1))[0]
    body = coil.positions if coil.casing is None else coil.casing
    pixels = rendering.to_pixels(camera, applied(pose, body))[:, 1::-1]
    footprint = np.histogramdd(pixels, [np.arange(rendering.PIXELS + 1) - 0.5] * 2)[0] > 0
    store.write("view", np.vstack([rendering.render(camera, surface, sizes), footprint[None]]))

    centre, site = weights @ region, head.scalp.project(pose[None, :3, 3])
    figures = measures.in_region(in_region, weights, normals) | measures.in_cortex(
        in_cortex, volume
    )
    figures["scalp_to_cortex_mm"] = np.linalg.norm(surface.vertices - site, axis=1).min() / MM
    figures["target_depth_mm"] = -head.scalp.distance(centre[None])[0] / MM
    findings: dict[str, Any] = {
        "measures": {k: float(v) if np.isfinite(v) else None for k, v in figures.items()},
        "target_mm": (centre / MM).tolist(),
    }
    if job.landmarks:
        findings["scalp"] = _on_scalp(job.landmarks, centre, site, pose)
    cautions = []
    if isinstance(head, Head):
        findings["mesh"] = kept("mesh checks", shared, lambda: _mesh_checks(head))
        mni = job.registration and job.registration.load()
        store.write("slices", _slices(head, centre, mni or None))
        if job.registration and mni:
            dice = kept("overlap", shared, lambda: overlap(head, mni_template(), mni))
            findings["registration"] = {"method": job.registration.method, "overlap": dice}
            if dice < _POOR_OVERLAP:
                cautions.append(
                    f"the brain overlaps the MNI template by only {dice:.0%}. Look at the "
                    "registration in the report, and give a warp and landmarks."
                )
    store.write_findings(findings, cautions)


def _cortex(head: AnyHead, central: CentralSurface | None) -> tuple[Floats, float, Surface]:
    """Even samples of grey matter, its volume, and a surface to show."""
    if not isinstance(head, Head):
        return head.default_points(DEFAULT_POINTS), np.nan, head.brain()
    volume = head.volumes(np.flatnonzero(head.tags == GREY_MATTER)).sum()
    surface = central.load() if central else tissue_surface(head, [WHITE_MATTER, GREY_MATTER])
    return grey_matter_points(head), volume, surface


def _on_scalp(landmarks: Landmarks, centre: Floats, site: Floats, pose: Floats) -> dict[str, Any]:
    system = landmarks.system()
    coil, above = system.coordinates(np.vstack([site, system.scalp.project(centre[None])]))
    apart = {name: np.linalg.norm(at - site) for name, at in ten_ten(system).items()}
    nearest = min(apart, key=lambda name: apart[name])
    return {
        "landmarks": "estimated" if landmarks.given() is None else "given",
        "landmarks_mm": (system.landmarks / MM).tolist(),
        "above_target": above.tolist(),
        "nasion_inion": coil[0],
        "left_right": coil[1],
        "midline_at_deg": np.degrees(system.midline_angles(-pose[None, :3, 2])[0]),
        "electrode": as_written(nearest),
        "electrode_mm": apart[nearest] / MM,
    }


def _mesh_checks(head: Head) -> dict[str, Any]:
    volumes, shapes = volumes_and_shapes(head.nodes, head.tets)
    totals = 1e6 * np.bincount(head.tags, volumes)
    return {
        "nodes": len(head.nodes),
        "tetrahedra": len(head.tets),
        "slivers": float(np.mean(shapes < _SLIVER)),
        "volumes_cm3": {tissue_name(int(tag)): totals[tag] for tag in np.flatnonzero(totals)},
    }


def _slices(head: Head, centre: Floats, mni: MniMap | None) -> Floats:
    """Sagittal, coronal and axial; in MNI space if there is a registration."""
    middle = (head.nodes.min(axis=0) + head.nodes.max(axis=0)) / 2
    if mni:
        centre, middle = applied(np.linalg.inv(mni.affine), centre), _MNI_MIDDLE
    plane = np.stack(np.meshgrid(_SLICE, _SLICE), axis=-1).reshape(-1, 2)
    points = np.vstack(
        [np.insert(plane + np.delete(middle, a), a, centre[a], axis=1) for a in range(3)]
    )
    tags = head.tags_at(np.nan_to_num(mni(points), nan=9.0) if mni else points)
    brain = mni_template().at(points)[:, 0] if mni else np.full(len(points), np.nan)
    return np.array([tags, brain]).reshape(2, 3, len(_SLICE), len(_SLICE))
