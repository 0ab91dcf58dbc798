"""The jobs that a study asks for on behalf of one participant."""

from pathlib import Path
from typing import Any

from hpcfield.batch.frames import CentralSurface, Landmarks, Registration
from hpcfield.batch.goals import GoalInput, RegionTable
from hpcfield.batch.heads import HeadInput
from hpcfield.batch.inputs import CoilInput, FileInput, StoreInput
from hpcfield.batch.job import Job
from hpcfield.batch.jobs.conductivity import ConductivityJob
from hpcfield.batch.jobs.field import FieldJob
from hpcfield.batch.jobs.kinds import basis_job
from hpcfield.batch.jobs.optimize import OptimizeJob
from hpcfield.batch.jobs.placement import PlacementJob
from hpcfield.batch.jobs.sweep import SweepJob
from hpcfield.batch.jobs.tes import TesJob
from hpcfield.batch.montages import MontageInput
from hpcfield.batch.study_file import BasisTable, StudyFile, TargetTable, TesTable
from hpcfield.batch.surface_points import points_input
from hpcfield.errors import InputError, located
from hpcfield.formats.participants import Participant


class Subject:
    def __init__(self, path: Path, file: StudyFile, out: Path, participant: Participant) -> None:
        self.path, self.folder, self.file = path, path.absolute().parent, file
        self.name, self.out = participant.name, out / participant.name
        with located(participant.place):
            own = {k: FileInput.of(v, participant.folder) for k, v in participant.files.items()}
            self.head = HeadInput.of(
                participant.head,
                {int(tag): value for tag, value in file.conductivities.items()},
                participant.folder,
                meshing=file.mesh,
                mapping=file.cohort.anisotropy,
                tensor=own.get("tensor") if file.cohort.anisotropy else None,
            ).meshed_into(self.out, "mesh.zarr")
            self.cap = own.get("cap") or self.head.beside("cap")
            warp = own.get("warp") or self.head.beside("warp")
            self.registration = Registration(head=self.head, warp=warp)
            self.landmarks = self._landmarks() if file.targets else None
        self.basis = StoreInput(path=self.out / "basis.zarr") if file.has_basis else None

    def _landmarks(self) -> Landmarks | None:
        found = Landmarks(registration=self.registration, cap=self.cap)
        if not self.head.is_surfaces or self.registration.warp or found.given() is not None:
            return found
        if self.file.group:
            raise InputError(
                "the group stage needs the landmarks of a head of surfaces. Give a cap with Nz, "
                "Iz, LPA and RPA in a column `cap`."
            )
        return None

    def jobs(self) -> list[Job]:
        jobs: list[Job] = []
        options, sweep = self.file.basis or BasisTable(), self.file.sweep
        if self.basis:
            with located(f"{self.path}, basis.points"):
                given = options.points and self._filled(options.points)
                settings = dict(options) | {"points": points_input(given, self.head, self.folder)}
            jobs.append(basis_job(out=self.basis.path, head=self.head, **settings))
        if sweep:
            settings = dict(sweep) | {
                "poses": self._file(sweep.poses, "sweep.poses"),
                "cap": self._file(sweep.cap, "sweep.cap") or self.cap,
                "points": self._file(sweep.points, "sweep.points"),
            }
            out = self.out / "sweep.zarr"
            jobs.append(SweepJob.checked(out=out, basis=self.basis, coil=self._coil(), **settings))
        for target in self.file.targets:
            with located(f"{self.path}, target '{target.name}'"):
                jobs += self._targeting(target, options)
        return jobs + ([self._tes(self.file.tes)] if self.file.tes else [])

    def _tes(self, tes: TesTable) -> Job:
        with located(f"{self.path}, tes"):
            return TesJob.checked(
                out=self.out / "tes.zarr",
                head=self.head,
                cap=self.cap,
                montage=MontageInput.of(tes, self.folder, self.name),
                voxel_mm=tes.voxel_mm,
                like=FileInput.of(tes.like and self._filled(tes.like), self.folder),
                points=points_input(
                    tes.points and self._filled(tes.points), self.head, self.folder
                ),
                solver_options=tes.solver_options,
            )

    def _targeting(self, target: TargetTable, basis: BasisTable) -> list[Job]:
        search, in_mni = dict(self.file.search), target.space == "mni"
        from_basis = search.pop("use_basis") is not False and self.basis
        goal = GoalInput(
            target=self._region(
                RegionTable(**{k: getattr(target, k) for k in RegionTable.model_fields})
            ),
            objective=target.objective,
            direction=target.direction,
            avoid=tuple(map(self._region, target.avoid)),
            registration=self.registration if in_mni else None,
        )
        source = {"basis": self.basis} if from_basis else {"head": self.head}
        optimum = StoreInput(path=self.out / f"{target.name}.zarr")
        solver = basis if from_basis else self.file.search
        solving = solver.model_dump(include={"solver", "solver_options"}) | {"head": self.head}

        def after(kind: type[Job], **settings: Any) -> Job:
            out = self.out / f"{target.name}_{kind.kind}.zarr"
            return kind.checked(out=out, optimum=optimum, **settings)

        estimated = self.landmarks and self.landmarks.given() is None
        jobs = [
            OptimizeJob.checked(out=optimum.path, coil=self._coil(), goal=goal, **source, **search),
            after(
                FieldJob,
                landmarks=self.landmarks,
                registration=self.registration if in_mni or estimated else None,
                cortex=CentralSurface.of(self.head, spheres=True),
                **solving,
            ),
        ]
        if self.file.uncertainty:
            settings = dict(self.file.uncertainty)
            varied = settings.pop("conductivity")
            jobs.append(after(PlacementJob, **settings))
            if varied:
                jobs.append(after(ConductivityJob, **dict(varied), **solving))
        return jobs

    def _filled(self, text: str) -> str:
        return text.replace("{participant_id}", self.name)

    def _file(self, text: str | None, key: str) -> FileInput | None:
        with located(f"{self.path}, {key}"):
            return FileInput.of(text and self._filled(text), self.folder)

    def _region(self, region: Any) -> Any:
        own = region.model_copy(update={"mask": region.mask and self._filled(region.mask)})
        return own.anchored(self.folder)

    def _coil(self) -> CoilInput | None:
        with located(f"{self.path}, coil.file"):
            coil = self.file.coil
            given = CoilInput.of(self._filled(coil.file), self.folder) if coil else None
            if given and self.head.labels:
                given.load()  # now, as jobs are checked only once every head is meshed
            return given
