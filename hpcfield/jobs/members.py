"""The participants' stores that the jobs of a group read, as one input of each such job."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Self

from pydantic import Field

from hpcfield.analysis.delivered import StimulationResult
from hpcfield.analysis.pose_figures import PoseFigures
from hpcfield.arrays import Floats
from hpcfield.engine.inputs import StoreInput
from hpcfield.errors import ComputeError, InputError
from hpcfield.jobs.atlas import ATLAS_STORE
from hpcfield.jobs.field import FIELD_STORE
from hpcfield.jobs.optimize import SEARCH_STORE
from hpcfield.jobs.stimulation import STIMULATIONS_STORE
from hpcfield.jobs.stored_search import StoredSearch
from hpcfield.model.coil import CoilInput
from hpcfield.options.inputs import Input, json_checksum
from hpcfield.options.search import SearchOptions
from hpcfield.options.stimulations import MapSpace
from hpcfield.store.results import read_result
from hpcfield.store.stimulations import read_map
from hpcfield.store.store import Store
from hpcfield.targeting.atlas_results import AtlasResult
from hpcfield.targeting.optimum import SearchResult

_MOST_TASKS = 64  # among which the participants of a group are shared


class Members(Input):
    """The participants' searches and fields for every target, and their coils."""

    folder: Path
    participants: tuple[str, ...]
    targets: tuple[str, ...]
    coils: dict[str, CoilInput] = Field(default_factory=dict)  # they count through the stores
    search_radius_mm: float = SearchOptions.defaults().search_radius_mm  # only for the plan

    def search(self, participant: str, target: str) -> StoredSearch:
        """Open a participant's optimisation."""
        optimum = StoreInput(path=self._search_path(participant, target))
        return StoredSearch(optimum, self.coils.get(participant))

    def results(self, target: str) -> list[SearchResult]:
        """Read every participant's best pose and dose."""
        paths = (self._search_path(name, target) for name in self.participants)
        return [read_result(Store(path), SearchResult) for path in paths]

    def field(self, participant: str, target: str) -> Store:
        """Open the store of the field at a participant's best pose."""
        return StoreInput(path=self._field_path(participant, target)).open("field")

    def without_collapsed(self) -> Self:
        """Leave out the participants whose registration to MNI space has collapsed."""
        kept = tuple(name for name in self.participants if not self._has_collapsed(name))
        return self.model_copy(update={"participants": kept})

    def _has_collapsed(self, participant: str) -> bool:
        fields = (self._field_path(participant, target) for target in self.targets)
        return any(_has_collapsed(path, PoseFigures) for path in fields)

    def read_stores(self) -> list[Path]:
        """List the optimisation and the field of every participant and target."""
        paths = []
        for participant in self.participants:
            for target in self.targets:
                paths.append(self._search_path(participant, target))
                paths.append(self._field_path(participant, target))
        return paths

    def fingerprint(self) -> str:
        """Return a checksum of the names and of the stores' keys."""
        keys = [Store(path).key for path in self.read_stores()]
        return json_checksum([self.participants, self.targets, keys])

    def _search_path(self, participant: str, target: str) -> Path:
        return self.folder / participant / SEARCH_STORE.format(target=target)

    def _field_path(self, participant: str, target: str) -> Path:
        return self.folder / participant / FIELD_STORE.format(target=target)


class AtlasMembers(Input):
    """The participants' stores of an atlas, and their coils."""

    folder: Path
    participants: tuple[str, ...]
    coils: dict[str, CoilInput] = Field(default_factory=dict)  # they count through the stores

    def store(self, participant: str) -> Store:
        """Open a participant's atlas."""
        return StoreInput(path=self._path(participant)).open("atlas")

    def without_collapsed(self) -> Self:
        """Leave out the participants whose registration to MNI space has collapsed."""
        kept = tuple(
            name for name in self.participants if not _has_collapsed(self._path(name), AtlasResult)
        )
        return self.model_copy(update={"participants": kept})

    def read_stores(self) -> list[Path]:
        """List every participant's atlas."""
        return [self._path(name) for name in self.participants]

    def fingerprint(self) -> str:
        """Return a checksum of the names and of the stores' keys."""
        return json_checksum([self.participants, [Store(path).key for path in self.read_stores()]])

    def _path(self, participant: str) -> Path:
        return self.folder / participant / ATLAS_STORE


class MapMembers(Input):
    """The participants' stores of stimulations, with a checksum of each one's names and doses."""

    folder: Path
    doses: dict[str, str]  # that checksum, by participant
    stimulations: tuple[str, ...]

    def store(self, participant: str) -> Store:
        """Open a participant's store."""
        return Store(self._path(participant))

    def read_stores(self) -> list[Path]:
        """List the participants' stores."""
        return [self._path(name) for name in self.doses]

    def fingerprint(self) -> str:
        """Return a checksum of the names, the doses and the stores' keys."""
        keys = [Store(path).key for path in self.read_stores()]
        return json_checksum([list(self.doses.items()), self.stimulations, keys])

    def without_collapsed(self) -> Self:
        """Leave out the participants whose registration to MNI space has collapsed."""
        kept = {
            name: checksum
            for name, checksum in self.doses.items()
            if not _has_collapsed(self._path(name), StimulationResult)
        }
        return self.model_copy(update={"doses": kept})

    def dosed_maps(self, participant: str, space: MapSpace, row: int) -> Floats:
        """Return one stimulation's maps, (quantity, point), in V/m at the participant's dose."""
        store = self.store(participant)
        delivered = read_result(store, StimulationResult).stimulations[self.stimulations[row]]
        maps = read_map(store, space, row, own_intensities=delivered.has_own_intensities)
        return delivered.didt_a_per_us * maps

    def _path(self, participant: str) -> Path:
        return self.folder / participant / STIMULATIONS_STORE


def participants_per_task(count: int, *, fewest: int) -> int:
    """Return how many of a group's participants one task takes, so that tasks stay few."""
    return max(fewest, math.ceil(count / _MOST_TASKS))


def _has_collapsed(
    path: Path, result_type: type[PoseFigures | AtlasResult | StimulationResult]
) -> bool:
    """Tell whether a complete store reports that the registration to MNI space has collapsed."""
    with suppress(InputError, ComputeError):  # A plan asks before the stores are there.
        store = Store(path)
        quality = read_result(store, result_type).registration
        return bool(quality and quality.has_collapsed and store.complete)
    return False
