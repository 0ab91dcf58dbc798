"""The study file: the shared tables, and the table of each stage."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, create_model, model_validator

from hpcfield.formats.participants import unsafe_name
from hpcfield.report.results import MESH_STORE
from hpcfield.study.stages import STAGES
from hpcfield.study.tables import StudyTables

_FIRST_STAGES = ("basis", "sweep", "tes")  # whose names a target could never have


class _CheckedAgainstStages(StudyTables):
    @model_validator(mode="after")
    def _has_a_stage(self) -> Self:
        if not any(stage.is_in(self) for stage in STAGES):
            keys = [
                f"[{stage.key}]" for stage in STAGES if stage.scope == "participant" and stage.table
            ]
            raise ValueError(
                f"the study has no stage. Add {', '.join(keys)}, [[stimulations]] or [[targets]]."
            )
        return self

    @model_validator(mode="after")
    def _stores_have_their_own_names(self) -> Self:
        taken = {MESH_STORE}
        own_stages = [stage for stage in STAGES if stage.scope == "participant"]
        # Studies of the first release could call a target by the name of a later stage.
        taken |= {
            Path(each.store).name
            for each in own_stages
            if each.key in _FIRST_STAGES or each.is_in(self)
        }
        for target in self.targets:
            if problem := unsafe_name(target.name):
                raise ValueError(f"the target {problem}")
            stores = {
                stage.path(Path(), "any", target.name).name.casefold()
                for stage in STAGES
                if stage.scope == "target"
            }
            if taken & stores:
                raise ValueError(
                    f"the target '{target.name}' would share a store's name. Rename it."
                )
            taken |= stores
        return self


_STAGE_TABLES: dict[str, Any] = {
    stage.key: (stage.table | None, Field(default=None, description=stage.table.__doc__))
    for stage in STAGES
    if stage.table
}
StudyFile: type[StudyTables] = create_model(
    "StudyFile", __base__=_CheckedAgainstStages, __module__=__name__, **_STAGE_TABLES
)
