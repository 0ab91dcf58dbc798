"""One subject in memory. A notebook and a worker hold the same object."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.anatomy.head import Head
from hpcfield.arrays import A_PER_US, Floats, in_mm
from hpcfield.cache import LastValue
from hpcfield.errors import InputError, warn_of
from hpcfield.formats.memory import head_file, image_file, points_file, table_file
from hpcfield.kernels.threads import single_threaded_blas
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import CoilLike, windings_of
from hpcfield.model.datasets import as_dataset, error_variable
from hpcfield.model.goals import GoalInput
from hpcfield.model.heads import HeadInput, checked_conductivities
from hpcfield.model.numerical_error import largest, point_errors, refined_at_points
from hpcfield.model.optimum import Optimum
from hpcfield.model.points import area_variables, checked_points, names_cortex, points_input
from hpcfield.model.poses import (
    Poses,
    PosesLike,
    checked_poses,
    names_sites,
    poses_file,
    sites_file,
)
from hpcfield.model.searching import search_in_memory
from hpcfield.model.solvers import SolverChoice, require_memory
from hpcfield.model.solving import BLOCK, Solving, fields_at_poses
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.heads import Meshing, SolverOptions
from hpcfield.options.inputs import FileInput
from hpcfield.options.regions import RegionTable, RegistrationChoice
from hpcfield.options.search import SearchOptions
from hpcfield.store import variables

if TYPE_CHECKING:
    import xarray

_ACCURACY = AccuracyOptions.defaults()
_SOLVER = SolverOptions.defaults()
_REGION = RegionTable.defaults()
_REGISTRATION = RegistrationChoice.defaults()
_SEARCH = SearchOptions.defaults()


class Subject:
    """A head in memory, with its solver, its cap and its warp. Make one with `Subject.load`.

    The first call that solves prepares the head, and later calls use that work again. Nothing is
    written to the disk. The public methods are `load`, `place`, `simulate` and `optimize`; the
    attributes `anatomy` and `solving` are internal, and may change.
    """

    def __init__(self, solving: Solving, accuracy: AccuracyOptions = _ACCURACY) -> None:
        self._accuracy = accuracy
        self.solving = solving
        self.anatomy = solving.anatomy
        self._points: LastValue[tuple[Floats, list[str]]] = LastValue()

    @classmethod
    def load(
        cls,
        head: Any,
        *,
        cap: Any = None,
        warp: Any = None,
        registration: str = _REGISTRATION.registration,
        solver: str = _SOLVER.solver,
        solver_options: Mapping[str, Any] | None = None,
        accuracy: float | None = _ACCURACY.accuracy,
        refinement_gb: float = _ACCURACY.refinement_gb,
        estimate_error: bool = _ACCURACY.estimate_error,
        conductivities: Mapping[Any, float] | None = None,
        anisotropy: str | None = None,
        tensor: Any = None,
        size_mm: float | None = None,
        tissues: Mapping[int, int | str] | None = None,
        trust: Sequence[str] = (),
    ) -> "Subject":
        """Read and check a head.

        The cap, the warp and the tensors default to those of the head's SimNIBS folder.

        Parameters
        ----------
        head : str, path or nibabel image
            A .msh file, a SimNIBS folder, a volume of tissue labels, a .toml file of surfaces, or
            a built-in head such as "fsaverage", "sphere" or "phantom-1".
        cap : path or DataFrame, optional
            Positions of electrodes and landmarks: the columns name, x_mm, y_mm and z_mm.
        warp : path or nibabel image, optional
            SimNIBS's MNI2Conform_nonl, whose voxels in MNI space hold positions in the head in mm.
        registration : str
            How the MNI template is fitted to a head without a warp. "deformable" follows the gyri,
            and takes some ten seconds; "affine" is approximate.
        solver : str
            "fem", "fem2", "petsc", "bem" or "lu".
        solver_options : mapping, optional
            That solver's options, such as ``{"tolerance": 1e-4}``.
        accuracy : float, optional
            Refine the head round points or targets until the estimated relative error is within
            this, as in 0.02 for 2 %. By default the mesh is solved as it is.
        refinement_gb : float
            The memory in GB that refinement may take. If that ends it, a warning gives the error.
        estimate_error : bool
            Whether to estimate the numerical error where nothing is refined.
        conductivities : mapping, optional
            Conductivities in S/m by tag or tissue name, where they are not the defaults.
        anisotropy : str, optional
            How diffusion tensors become conductivities: "vn", "dir" or "mc".
        tensor : path or nibabel image, optional
            The diffusion tensors, as six volumes in FSL's order.
        size_mm : float, optional
            For a label volume, the size of the elements at the cortex in mm.
        tissues : mapping, optional
            For a label volume, the tissue of each label: a tag, a name or "air".
        trust : sequence of str
            The checks of plausibility whose findings you accept: "tissues", "coil", "poses", "cap",
            "warp" or "region".

        Returns
        -------
        Subject
            The checked head. Its solver is prepared when it is first needed.

        Raises
        ------
        InputError
            If a file or an argument is wrong.
        """
        choice = SolverChoice.checked(solver=solver, solver_options=solver_options)
        wanted = AccuracyOptions.checked(
            accuracy=accuracy, refinement_gb=refinement_gb, estimate_error=estimate_error
        )
        choice.solver_method.check_accuracy(wanted)
        source = HeadInput.of(
            head_file(head),
            checked_conductivities(conductivities),
            meshing=Meshing.checked(size_mm=size_mm, tissues=tissues),
            anisotropy=anisotropy,
            tensor=None if tensor is None else FileInput.of(image_file(tensor, "tensor")),
            trust=trust,
        )
        if not source.labels and (size_mm is not None or tissues is not None):
            raise InputError(
                f"{source.source}: size_mm and tissues apply to label volumes. Leave them out."
            )
        choice.check_solver(source)
        anatomy = Anatomy(
            source,
            source.folder_file("cap") if cap is None else FileInput.of(table_file(cap, "cap")),
            source.folder_file("warp") if warp is None else FileInput.of(image_file(warp, "warp")),
            RegistrationChoice.checked(registration=registration).registration,
        )
        with single_threaded_blas():
            warn_of(untrusted(anatomy.notes, source.trust))
        return cls(Solving(anatomy, choice.solver_method), wanted)

    def place(
        self,
        sites: Any,
        *,
        angle_deg: ArrayLike | None = None,
        midline_deg: ArrayLike | None = None,
        distance_mm: ArrayLike | None = None,
        didt_a_per_us: ArrayLike | None = None,
    ) -> Poses:
        """Lay a coil flat on the scalp at some sites, or read whole poses.

        Each keyword takes one value, or one for each pose. One site with several angles gives a
        pose for each angle. Whole poses take no keywords.

        Parameters
        ----------
        sites : str, list of str, array, DataFrame or path
            Names of electrodes, of the cap or else of the 10-10 system; or positions in mm, shape
            (3,) or (n, 3), which go to the nearest point of the scalp. Or whole poses: matrices in
            mm, shape (4, 4) or (n, 4, 4), a poses table, or a navigator's file.
        angle_deg : float or array, optional
            The handle's angle in degrees, counter-clockwise as seen from outside. At 0, which is
            the default, it points to the back in the frame of the mesh.
        midline_deg : float or array, optional
            In place of that, the angle in degrees from the midline that the landmarks define.
        distance_mm : float or array, optional
            The distance in mm from the scalp to the coil's origin; by default as in a poses table.
        didt_a_per_us : float or array, optional
            The rate of change of the coil's current in A/µs; by default 1.

        Returns
        -------
        Poses
            The poses in this head's frame, for `simulate`.

        Raises
        ------
        InputError
            If a site is unknown or far from the scalp, or a matrix is not rigid.
        """
        columns = {
            "angle_deg": angle_deg,
            "midline_deg": midline_deg,
            "distance_mm": distance_mm,
            "didt_a_per_us": didt_a_per_us,
        }
        given = [name for name, value in columns.items() if value is not None]
        if names_sites(sites):
            if angle_deg is None and midline_deg is None:
                columns["angle_deg"] = 0
            file = sites_file(sites, columns)
        elif given:
            raise InputError(f"{given[0]} applies to sites, and these are whole poses. Remove it.")
        else:
            file = poses_file(sites)
        with single_threaded_blas():
            placed = checked_poses(file, self.anatomy.site_finder(), None, self.anatomy.scalp)
        warn_of(untrusted(placed.notes, self.anatomy.source.trust))
        poses = placed.poses
        return Poses(tuple(poses.names), in_mm(poses.matrices), poses.didt / A_PER_US)

    def simulate(
        self, coil: CoilLike, poses: PosesLike, *, points: Any = None, accuracy: float | None = None
    ) -> "xarray.Dataset":
        """Solve for the electric field of a coil at each pose.

        Parameters
        ----------
        coil : Coil
            The coil, or anything that `Coil.load` takes.
        poses : Poses, array, DataFrame or path
            What `place` returned; matrices in mm, shape (4, 4) or (n, 4, 4), which are taken at
            1 A/µs; a poses table; or a navigator's file.
        points : array, DataFrame, path or str, optional
            Where the field is wanted: positions in mm, shape (n, 3); a table of x_mm, y_mm and
            z_mm; or a part of the head, such as "cortex" or "inside:1+2". The default is the
            central surface of the SimNIBS folder, or else even samples of grey matter.
        accuracy : float, optional
            The relative error to refine to in this call, in place of that given to `load`.

        Returns
        -------
        xarray.Dataset
            `E` (pose, point, xyz) in V/m, which is NaN outside the head and at poses that were
            not tracked. The coordinates include `point_mm`, `matrix_mm` and `didt_a_per_us`.
            `error` (pose) is the estimated numerical error of `E`; without an accuracy, only the
            first sixteen poses have one.

        Raises
        ------
        InputError
            If an argument is wrong, or the coil's windings reach into the head.
        """
        anatomy = self.anatomy
        options = self._accuracy_options(accuracy)
        windings = windings_of(coil)
        wanted = points_input(None if points is None else points_file(points), anatomy.source)
        key = wanted.fingerprint() if wanted else None
        with single_threaded_blas():
            placed = checked_poses(
                poses_file(poses), anatomy.site_finder(), windings, anatomy.scalp
            )
            positions, notes = self._points.get(key, lambda: checked_points(wanted, anatomy))
            notes = untrusted(notes + placed.notes, anatomy.source.trust)
            warn_of(notes)
            layout = variables.field_variable(len(placed.gaps), len(positions), BLOCK)["E"]
            require_memory(
                layout.bytes,
                "the field",
                "Take fewer poses or points, or let `hpcfield.simulate` write a store.",
            )
            solving = self._solving(names_cortex(wanted))
            matrices = placed.poses.matrices
            didt = placed.poses.didt
            errors = np.full(len(matrices), np.nan)
            if options.accuracy:
                fields, errors = refined_at_points(
                    solving, windings, matrices, didt, positions, options
                )
            else:
                response = solving.response(key, lambda: positions)
                fields = fields_at_poses(response, windings, matrices, didt, len(positions))
                if options.estimate_error:
                    errors[:BLOCK] = point_errors(solving, windings, matrices[:BLOCK], positions)
        shortfall = list(options.shortfall(largest(errors)))
        warn_of(shortfall)
        return as_dataset(
            {
                "E": layout.holding(fields),
                "error": error_variable(len(errors), BLOCK).holding(errors.astype(np.float32)),
            },
            variables.point_variables(positions)
            | area_variables(wanted, anatomy)
            | variables.pose_variables(placed.poses, placed.gaps),
            {
                "head": anatomy.source.source,
                "coil": windings.name,
                "warnings": notes + shortfall,
            },
        )

    def optimize(
        self,
        coil: CoilLike,
        *,
        target_mm: ArrayLike | None = None,
        roi_radius_mm: float = _REGION.radius_mm,
        space: str = "subject",
        mask: Any = None,
        labels: Sequence[int | str] = _REGION.labels,
        sphere: Sequence[str | os.PathLike[str]] = (),
        snap: str | None = None,
        on: str = _REGION.on,
        union: Sequence[Mapping[str, Any]] = (),
        intersection: Sequence[Mapping[str, Any]] = (),
        difference: Sequence[Mapping[str, Any]] = (),
        objective: str | None = None,
        direction: ArrayLike | str | None = None,
        avoid: Sequence[Mapping[str, Any]] = (),
        search_radius_mm: float = _SEARCH.search_radius_mm,
        step_mm: float = _SEARCH.step_mm,
        step_deg: float = _SEARCH.step_deg,
        distance_mm: float = _SEARCH.distance_mm,
        hair_mm: float = _SEARCH.hair_mm,
        handle_deg: Sequence[float] | None = _SEARCH.handle_deg,
        clearance: str = _SEARCH.clearance,
        normal_radius_mm: float = _SEARCH.normal_radius_mm,
        tolerance: float = _SEARCH.tolerance,
        wanted_v_per_m: float = _SEARCH.wanted_v_per_m,
        basis: str | os.PathLike[str] | None = None,
        accuracy: float | None = None,
    ) -> Optimum:
        """Map the field in a target over the coil's positions and angles, and find the best pose.

        Parameters
        ----------
        coil : Coil
            The coil, or anything that `Coil.load` takes.
        target_mm : array, shape (3,), optional
            The centre in mm of a sphere, whose grey matter is the target.
        roi_radius_mm : float
            The radius of that sphere in mm.
        space : str
            The space of the regions and of the direction: "subject", "mni", "fsaverage" or "fs_lr".
        mask : path, pair of paths or nibabel image, optional
            In place of the sphere, a mask, weights or an atlas: a volume, or an .annot, .label,
            per-vertex, GIFTI or CIFTI file, or one such file for each hemisphere.
        labels : sequence of int or str
            The labels of that atlas that make the target, by number or name.
        sphere : sequence of path
            The spheres of a surface file's mesh, registered to fsaverage. "fs_lr" needs them.
        snap : str, optional
            Move the centre to the nearest "cortex", or to the nearest "crown" of a gyrus.
        on : str
            Measure in the "volume" of grey matter, or on the mid-cortical "surface".
        union : list of mapping
            Shapes that are added to the target. Each has the keys of a region in a study file, such
            as `centre_mm` and `radius_mm`, or `mask` and `labels`.
        intersection : list of mapping
            Shapes to which the target is then limited.
        difference : list of mapping
            Shapes that are then removed.
        objective : str, optional
            What is maximised: "magnitude" (of the mean field), "direction", "normal" or
            "mean-magnitude". By default it is "direction" if one is given, or else "magnitude".
        direction : array of shape (3,) or str, optional
            The wanted component of the field, with its sign; or "across-sulcus", which points
            into the nearest sulcal wall.
        avoid : list of mapping
            Regions whose mean magnitude is subtracted. Each has `centre_mm` and `radius_mm`, or
            `mask` and `labels`, and may have a `weight`.
        search_radius_mm : float
            How far the search reaches along the scalp from above the target, in mm.
        step_mm : float
            The step between positions in mm.
        step_deg : float
            The step between handle angles in degrees.
        distance_mm : float
            The distance from the hair to the coil's origin in mm.
        hair_mm : float
            The thickness of the hair in mm, which the whole coil must clear.
        handle_deg : (float, float), optional
            The allowed angles in degrees, counter-clockwise from the first. By default all are.
        clearance : str
            "lift" backs a coil that touches the head off along its axis; "reject" bars the pose.
        normal_radius_mm : float
            The radius in mm over which the scalp's normals are averaged.
        tolerance : float
            The error allowed in the map, relative to its maximum.
        wanted_v_per_m : float
            The field in V/m for which the dose is given.
        basis : path, optional
            A basis of this head, from which the fields are then taken without a solve.
            "mean-magnitude" and `avoid` need one.
        accuracy : float, optional
            The relative error to refine to in this call, in place of that given to `load`.

        Returns
        -------
        Optimum
            The best pose, its value with its numerical error, its dose, and the whole map.

        Raises
        ------
        InputError
            If an argument is wrong, or the target holds no grey matter.
        ComputeError
            If no pose of the search is allowed.
        """
        options = SearchOptions.checked(
            search_radius_mm=search_radius_mm,
            step_mm=step_mm,
            step_deg=step_deg,
            distance_mm=distance_mm,
            hair_mm=hair_mm,
            handle_deg=handle_deg,
            clearance=clearance,
            normal_radius_mm=normal_radius_mm,
            tolerance=tolerance,
            wanted_v_per_m=wanted_v_per_m,
            **dict(self._accuracy_options(accuracy)),
        )
        goal = GoalInput.from_arguments(
            {
                "centre_mm": target_mm,
                "radius_mm": roi_radius_mm,
                "space": space,
                "mask": mask,
                "labels": labels,
                "sphere": sphere,
                "snap": snap,
                "on": on,
                "union": union,
                "intersection": intersection,
                "difference": difference,
            },
            avoid,
            lambda: self.anatomy.registration,
            objective=objective,
            direction=direction,
        )
        windings = windings_of(coil)
        with single_threaded_blas():
            best = search_in_memory(
                self._solving(goal.target.on == "surface"), windings, goal, options, basis
            )
        warn_of(best.warnings)
        return best

    def _accuracy_options(self, accuracy: float | None) -> AccuracyOptions:
        """Return the subject's options, with a call's own accuracy if it has one."""
        if accuracy is None:
            return self._accuracy
        options = AccuracyOptions.checked(**dict(self._accuracy) | {"accuracy": accuracy})
        self.solving.method.check_accuracy(options)
        return options

    def _solving(self, on_surface: bool) -> Solving:
        """Return the subject's solver, which on the cortex recovers its field if it can."""
        method = self.solving.method
        if not (on_surface and "recovery" in type(method).model_fields):
            return self.solving
        return Solving(self.anatomy, method.model_copy(update={"recovery": True}), self.solving)

    def __repr__(self) -> str:
        head = self.anatomy.head
        if isinstance(head, Head):
            parts = [f"{len(head.tets):,} tetrahedra in {len(np.unique(head.tags))} tissues"]
        else:
            parts = [f"{len(head.shells)} surfaces"]
        parts.append(f"solver {type(self.solving.method).__name__.lower()}")
        if self.anatomy.cap:
            parts.append("with cap")
        if self.anatomy.warp:
            parts.append("with warp")
        return f"<Subject {Path(self.anatomy.source.source).name!r}, {', '.join(parts)}>"
