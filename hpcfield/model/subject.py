"""One subject in memory. A notebook and a worker hold the same object."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.anatomy.head import Head
from hpcfield.arrays import A_PER_US, MM, in_mm
from hpcfield.cache import LastValue
from hpcfield.errors import InputError, warn_of
from hpcfield.formats.memory import head_file, image_file, table_file
from hpcfield.kernels.threads import single_threaded_blas
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.atlases import AtlasInput, atlas_in_memory, atlas_rows
from hpcfield.model.cells import fibres_in_head, with_quasipotentials
from hpcfield.model.coil import CoilLike, channels_of, windings_of
from hpcfield.model.datasets import as_dataset
from hpcfield.model.goals import GoalInput
from hpcfield.model.heads import HeadInput, checked_conductivities
from hpcfield.model.motor_mapping import motor_map_in_memory, validity_notes
from hpcfield.model.optimum import Optimum
from hpcfield.model.poses import (
    Poses,
    PosesLike,
    checked_poses,
    placements_file,
)
from hpcfield.model.region_arguments import listed_regions, map_file, present_file
from hpcfield.model.responses import Session
from hpcfield.model.searching import basis_of, search_in_memory
from hpcfield.model.simulating import PointsCache, Simulation
from hpcfield.model.solvers import SolverChoice
from hpcfield.model.solving import Solving
from hpcfield.model.steering import steer
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.atlas import AtlasOptions
from hpcfield.options.cells import DEFAULT_ACCURACY, CellOptions
from hpcfield.options.heads import Meshing, SolverOptions
from hpcfield.options.inputs import FileInput
from hpcfield.options.motor_map import MotorMapOptions
from hpcfield.options.regions import RegionTable, RegistrationChoice
from hpcfield.options.search import PoseOptions, SearchOptions
from hpcfield.options.steering import SteeringOptions
from hpcfield.store.results import as_json

if TYPE_CHECKING:
    import pandas
    import xarray

_ACCURACY = AccuracyOptions.defaults()
_ATLAS = AtlasOptions.defaults()
_CELL = CellOptions.defaults()
_MOTOR = MotorMapOptions.defaults()
_POSE = PoseOptions.defaults()
_STEERING = SteeringOptions.defaults()
_SOLVER = SolverOptions.defaults()
_REGION = RegionTable.defaults()
_REGISTRATION = RegistrationChoice.defaults()
_SEARCH = SearchOptions.defaults()


class Subject:
    """A head in memory, with its solver, its cap and its warp. Make one with `Subject.load`.

    The first call that solves prepares the head, and later calls use that work again. Nothing is
    written to the disk. The attributes `anatomy` and `solving` are internal, and may change.
    """

    def __init__(self, solving: Solving, accuracy: AccuracyOptions = _ACCURACY) -> None:
        self._accuracy = accuracy
        self.solving = solving
        self.anatomy = solving.anatomy
        self._points: PointsCache = LastValue()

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
            The solver: "fem" or "fem2" for finite elements of first or second order, "petsc" for
            "fem" through PETSc, "bem" for boundary elements, or "lu" for the direct solver.
        solver_options : mapping, optional
            That solver's options, such as ``{"tolerance": 1e-4}``.
        accuracy : float, optional
            Refine the head round points or targets until the estimated relative error is within
            this, as in 0.02 for 2 %. By default the mesh is solved as it is, as it always is by
            `steer` and `motor_map`.
        refinement_gb : float
            The memory in GB that refinement may take. If it needs more, it stops, and a warning
            gives the error that was reached.
        estimate_error : bool
            Whether to estimate the numerical error when no accuracy is given.
        conductivities : mapping, optional
            Conductivities in S/m by tag or tissue name, where they are not the defaults.
        anisotropy : str, optional
            How diffusion tensors become conductivities: "vn" (volume-normalised), "dir" (direct) or
            "mc" (mean conductivity). By default all tissues are isotropic.
        tensor : path or nibabel image, optional
            The diffusion tensors, as six volumes in FSL's order.
        size_mm : float, optional
            For a label volume, the size of the elements at the cortex in mm.
        tissues : mapping, optional
            For a label volume, the tissue of each label: a tag, a name or "air".
        trust : sequence of str
            The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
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
        choice.solver_method.expect_to_solve()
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
            In place of `angle_deg`, the angle in degrees from the midline that the landmarks
            define.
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
        file = placements_file(sites, columns)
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
        coil : Coil, str or path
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
        options = self._accuracy_options(accuracy)
        windings = windings_of(coil)
        with single_threaded_blas():
            simulation = Simulation.checked(self.anatomy, windings, poses, points, self._points)
            warn_of(simulation.notes)
            fields, shortfall = simulation.solve(self.solving, options)
        warn_of(shortfall)
        return fields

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
        largest_cluster: Mapping[str, Any] | None = None,
        objective: str | None = None,
        direction: ArrayLike | str | None = None,
        avoid: Sequence[Mapping[str, Any]] = (),
        map: Mapping[str, Any] | None = None,
        networks: Any = None,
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
        coil : Coil, str or path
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
            Shapes to which the target is limited, after `union`.
        difference : list of mapping
            Shapes that are removed, after `union` and `intersection`.
        largest_cluster : mapping, optional
            Aim at the largest cluster of a map within that region. It has the keys of `map`, and
            may have the `percent` of the wanted values that count, and the target's `radius_mm`.
        objective : str, optional
            What is maximised: "magnitude" (of the mean field), "direction", "normal" or
            "mean-magnitude"; or a score of the hot spot, which is "network", "map" or "focality".
            By default it is "direction" or "map" if one is given, or else "magnitude".
        direction : array of shape (3,) or str, optional
            The wanted component of the field, with its sign; or "across-sulcus", which points
            into the nearest sulcal wall.
        avoid : list of mapping
            Regions whose mean magnitude is subtracted. Each has `centre_mm` and `radius_mm`, or
            `mask` and `labels`, and may have a `weight`.
        map : mapping, optional
            A signed map: its `file`, or one for each hemisphere; the wanted `sign`, "positive" or
            "negative"; and its `space` and `sphere`, if those are not the target's.
        networks : path, pair of paths, nibabel image or mapping, optional
            An atlas in whose networks the hot spot's shares are given. A mapping has its `file`,
            `space` and `sphere`.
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
            What happens if the coil would touch the head: "lift" moves it away along its axis, and
            "reject" excludes the pose.
        normal_radius_mm : float
            The radius in mm over which the scalp's normals are averaged.
        tolerance : float
            The error that is allowed in the map of the objective, relative to its maximum.
        wanted_v_per_m : float
            The field in V/m for which the dose is given.
        basis : path, optional
            A basis of this head, from which the fields are then taken without a solve.
            "mean-magnitude", hot spots and `avoid` need one.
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
                "largest_cluster": largest_cluster,
            },
            avoid,
            lambda: self.anatomy.registration,
            objective=objective,
            direction=direction,
            map=map,
            networks=networks,
        )
        windings = windings_of(coil)
        solving = self.solving.with_recovery() if goal.target.on == "surface" else self.solving
        with single_threaded_blas():
            best = search_in_memory(solving, windings, goal, options, basis)
        warn_of(best.warnings)
        return best

    def atlas(
        self,
        coil: CoilLike,
        *,
        basis: str | os.PathLike[str],
        parcels: Any,
        space: str = "subject",
        sphere: Sequence[str | os.PathLike[str]] = (),
        step_mm: float = _ATLAS.step_mm,
        step_deg: float = _ATLAS.step_deg,
        distance_mm: float = _ATLAS.distance_mm,
        hair_mm: float = _ATLAS.hair_mm,
        handle_deg: Sequence[float] | None = _ATLAS.handle_deg,
        clearance: str = _ATLAS.clearance,
        wanted_v_per_m: float = _ATLAS.wanted_v_per_m,
    ) -> "pandas.DataFrame":
        """Find the best pose and its dose for every parcel of an atlas, over the whole scalp.

        Parameters
        ----------
        coil : Coil, str or path
            The coil, or anything that `Coil.load` takes.
        basis : path
            A basis of this head's whole cortex.
        parcels : path, pair of paths or nibabel image
            The atlas: a volume of labels, or an .annot, GIFTI or CIFTI file, or one such file for
            each hemisphere.
        space : str
            The space of the atlas: "subject", "mni", "fsaverage" or "fs_lr".
        sphere : sequence of path
            The spheres of a surface file's mesh, registered to fsaverage. "fs_lr" needs them.
        step_mm : float
            The step between positions in mm, on a round head of the usual size.
        step_deg : float
            The step between handle angles in degrees.
        distance_mm : float
            The distance from the hair to the coil's origin in mm.
        hair_mm : float
            The thickness of the hair in mm, which the whole coil must clear.
        handle_deg : (float, float), optional
            The allowed angles from the midline in degrees, counter-clockwise from the first.
        clearance : str
            What happens if the coil would touch the head: "lift" moves it away along its axis, and
            "reject" excludes the pose.
        wanted_v_per_m : float
            The field in V/m for which the doses are given.

        Returns
        -------
        pandas.DataFrame
            A poses table with a row for each parcel: its `name`, the magnitude of its mean field at
            1 A/µs as `value_v_per_m`, its `dose_a_per_us`, and the pose in scalp coordinates.

        Raises
        ------
        InputError
            If a file or an argument is wrong.
        """
        import pandas  # slow to import

        options = AtlasOptions.checked(
            step_mm=step_mm,
            step_deg=step_deg,
            distance_mm=distance_mm,
            hair_mm=hair_mm,
            handle_deg=handle_deg,
            clearance=clearance,
            wanted_v_per_m=wanted_v_per_m,
        )
        file = map_file({"file": parcels, "space": space, "sphere": sphere}, "parcels", image_file)
        given = AtlasInput.of(file, lambda: self.anatomy.registration)
        store = basis_of(self.anatomy.source, basis)
        with single_threaded_blas():
            result, notes = atlas_in_memory(self.anatomy, windings_of(coil), given, options, store)
        warn_of(untrusted(notes, self.anatomy.source.trust))
        return pandas.DataFrame(atlas_rows(result))

    def motor_map(
        self,
        coil: CoilLike,
        poses: PosesLike,
        *,
        meps: Any = None,
        channel: int | None = None,
        didt_a_per_us: float | None = None,
        percent_of_output: float | None = None,
        max_didt_a_per_us: float | None = None,
        scale: str = _MOTOR.scale,
        threshold_uv: float = _MOTOR.threshold_uv,
        resamples: int = _MOTOR.resamples,
        seed: int = _MOTOR.seed,
        hair_mm: float = _POSE.hair_mm,
        handle_deg: Sequence[float] | None = _POSE.handle_deg,
        basis: str | os.PathLike[str] | None = None,
    ) -> "xarray.Dataset":
        """Find the point of the cortex whose field explains the MEPs of a mapping session best.

        Parameters
        ----------
        coil : Coil, str or path
            The coil, or anything that `Coil.load` takes.
        poses : Poses, array, DataFrame, path or list of paths
            The pulses: a poses table, which may have the column mep_uv, or a navigator's files.
        meps : array, DataFrame or path, optional
            An MEP in µV for each pulse, tracked or not, if the poses have none. A table has the
            column mep_uv.
        channel : int, optional
            The EMG channel, if a navigator's file has several.
        didt_a_per_us : float, optional
            The pulses' dI/dt in A/µs, if their files do not give it.
        percent_of_output : float, optional
            In place of `didt_a_per_us`, the stimulator's setting in per cent.
        max_didt_a_per_us : float, optional
            The dI/dt in A/µs at the stimulator's full output; by default that in the coil's file.
        scale : str
            The sigmoid is fitted to the MEPs' logarithm ("log"), or to the MEPs ("linear").
        threshold_uv : float
            The MEP in µV that defines the threshold.
        resamples : int
            The number of bootstrap resamples.
        seed : int
            The seed of all random choices.
        hair_mm : float
            For the best pose, the thickness of the hair in mm.
        handle_deg : (float, float), optional
            For the best pose, the allowed angles in degrees, counter-clockwise from the first.
        basis : path, optional
            A basis of this head, whose points are then mapped without a solve.

        Returns
        -------
        xarray.Dataset
            `r_squared` (point). `attrs["findings"]` has the `hot_spot` with its interval and its
            threshold, and the `best` pose for it; both are None if the MEPs show no hot spot.

        Raises
        ------
        InputError
            If a file or an argument is wrong.
        """
        options = MotorMapOptions.checked(
            channel=channel,
            didt_a_per_us=didt_a_per_us,
            percent_of_output=percent_of_output,
            max_didt_a_per_us=max_didt_a_per_us,
            scale=scale,
            threshold_uv=threshold_uv,
            resamples=resamples,
            seed=seed,
        )
        placing = PoseOptions.checked(hair_mm=hair_mm, handle_deg=handle_deg)
        anatomy = self.anatomy
        windings = windings_of(coil)
        store = None if basis is None else basis_of(anatomy.source, basis)
        with single_threaded_blas():
            session = Session.of(poses, meps)
            responses = session.responses(anatomy.site_finder(), windings, anatomy.scalp, options)
            notes = list(responses.notes)
            if store:
                notes += validity_notes(responses, windings, store)
            result, arrays = motor_map_in_memory(
                self.solving, windings, responses, options, placing, store
            )
        notes = untrusted([*notes, *result.warnings], anatomy.source.trust)
        warn_of(notes)
        findings = as_json(result)
        del findings["warnings"]
        return as_dataset(arrays, {}, {"findings": findings, "warnings": notes})

    def steer(
        self,
        coil: CoilLike,
        pose: PosesLike,
        *,
        target: Mapping[str, Any],
        direction: ArrayLike | str | None = None,
        wanted_v_per_m: float = _STEERING.wanted_v_per_m,
        limit_a_per_us: ArrayLike | None = None,
    ) -> "xarray.Dataset":
        """Find the currents of a coil array that give a wanted field in a target most focally.

        Parameters
        ----------
        coil : Coil, str or path
            The array: "five-coil", a coil with several stimulators, or a .toml file of coils.
        pose : Poses, array, DataFrame or path
            The pose of the array. Give exactly one.
        target : mapping
            The keys of a region in a study file, such as `centre_mm`, `radius_mm` and `space`.
        direction : array of shape (3,) or str, optional
            The wanted direction of the field along the scalp, or "across-sulcus". By default it is
            the most focal one.
        wanted_v_per_m : float
            The wanted mean field in the target, in V/m.
        limit_a_per_us : float or array, optional
            The largest dI/dt in A/µs of all channels, or of each; by default the file's own.

        Returns
        -------
        xarray.Dataset
            `didt_a_per_us` (channel), and at those currents the target's `mean_E` and `E`
            (point, xyz) in V/m. The attributes include `target_to_peak`, `overstimulated_cm3` and
            the numerical `error`.

        Raises
        ------
        InputError
            If a file or an argument is wrong.
        """
        options = SteeringOptions.checked(
            wanted_v_per_m=wanted_v_per_m, limit_a_per_us=limit_a_per_us
        )
        (keys,) = listed_regions("target", [target])
        goal = GoalInput.from_arguments(
            keys, (), lambda: self.anatomy.registration, direction=direction
        )
        estimate = self._accuracy.estimate_error
        with single_threaded_blas():
            found = steer(
                self.solving, channels_of(coil), pose, goal, options, estimate_error=estimate
            )
        warn_of(found.attrs["warnings"])
        return found

    def quasipotentials(
        self,
        coil: CoilLike,
        poses: PosesLike,
        fibres: str | os.PathLike[str],
        *,
        target_mm: ArrayLike | None = None,
        space: str = "subject",
        snap: str = "cortex",
        depth_mm: float | None = _CELL.depth_mm,
        axis: ArrayLike = _CELL.axis,
        turn_deg: float = _CELL.turn_deg,
        accuracy: float | None = None,
    ) -> "xarray.Dataset":
        """Compute the quasi-potentials of a cell in the cortex, or of streamlines.

        Parameters
        ----------
        coil : Coil, str or path
            The coil, or anything that `Coil.load` takes.
        poses : Poses, array, DataFrame or path
            The poses, as for `simulate`.
        fibres : path
            A cell in µm, as SWC or as six numbers for each compartment and its parent; or
            streamlines in this head's frame, as .tck or .trk.
        target_mm : array, shape (3,), optional
            A cell's site in mm.
        space : str
            The space of that site: "subject", "mni" or "fsaverage".
        snap : str
            The site moves to the nearest "cortex", or to the nearest "crown" of a gyrus.
        depth_mm : float, optional
            The soma's depth below the pial surface in mm. By default it lies halfway through the
            cortex.
        axis : array, shape (3,)
            The direction in the cell's file that is turned to the pial surface.
        turn_deg : float
            The cell's turn about that axis in degrees, counter-clockwise as seen from outside.
        accuracy : float, optional
            The relative error to refine to. By default it is that given to `load`, or else 0.02 if
            the solver can refine.

        Returns
        -------
        xarray.Dataset
            What `simulate` returns at the compartments, with `psi_mv` (pose, point) in mV, and each
            point's `id`, `parent` and `fibre`.

        Raises
        ------
        InputError
            If a file or an argument is wrong.
        """
        options = CellOptions.checked(depth_mm=depth_mm, axis=axis, turn_deg=turn_deg)
        site = None
        if target_mm is not None:
            site = RegionTable.checked(centre_mm=target_mm, space=space, snap=snap or "cortex")
        file = present_file(table_file(fibres, "fibres"))
        with single_threaded_blas():
            placed, notes = fibres_in_head(file, site, options, self.anatomy)
        notes = untrusted(notes, self.anatomy.source.trust)
        warn_of(notes)
        if accuracy is None and self.solving.method.first_reach:
            accuracy = self._accuracy.accuracy or DEFAULT_ACCURACY
        fields = self.simulate(coil, poses, points=placed.positions / MM, accuracy=accuracy)
        fields.attrs["warnings"] += notes
        return with_quasipotentials(fields, placed)

    def _accuracy_options(self, accuracy: float | None) -> AccuracyOptions:
        """Return the subject's options, with a call's own accuracy if it has one."""
        if accuracy is None:
            return self._accuracy
        options = AccuracyOptions.checked(**dict(self._accuracy) | {"accuracy": accuracy})
        self.solving.method.check_accuracy(options)
        return options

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
