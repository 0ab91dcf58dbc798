"""How the functions that take a region reach the head from a standard space."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from hpcfield.errors import InputError
from hpcfield.formats.memory import image_file
from hpcfield.jobs.provenance import head_behind
from hpcfield.model.frames import Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.regions import RegionFrames
from hpcfield.options.inputs import FileInput, json_checksum
from hpcfield.options.regions import RegistrationChoice
from hpcfield.store.store import Store


class ChosenRegistration:
    """The arguments `warp` and `registration`. Call it for the head's `Registration`.

    The head is sought only then, so a basis serves without it where its regions allow. A
    deformable fit is kept in `folder`, if there is one.
    """

    def __init__(
        self,
        head: Callable[[], HeadInput],
        warp: FileInput | None,
        method: str,
        trust: Sequence[str],
        folder: Path | None,
    ) -> None:
        self._head = head
        self._warp = warp
        self._choice = RegistrationChoice.checked(registration=method)
        self._trust = tuple(trust)
        self._folder = folder

    @classmethod
    def in_memory(cls, basis: Store, warp: Any, method: str, trust: Sequence[str]) -> Self:
        """Describe the registration of a basis's head, for a function that writes no store."""
        warp_file = None if warp is None else FileInput.of(image_file(warp, "warp"))
        return cls(lambda: head_behind(basis), warp_file, method, trust, None)

    def __call__(self) -> Registration:
        return self._registration

    def refuse_unused(self, frames: RegionFrames | None, space: str) -> None:
        """Refuse a warp or a registration that no region needs, as the space is then forgotten."""
        is_given = self._warp or self._choice != RegistrationChoice()
        if is_given and not (frames and frames.needed_head):
            raise InputError(
                f"the space is '{space}'. Give mni, which takes a warp or a registration."
            )

    @cached_property
    def _registration(self) -> Registration:
        head = self._head().model_copy(update={"trust": self._trust})
        name = f"registration-{json_checksum(head.shape_fingerprint())[:16]}.zarr"
        store = self._folder / name if self._folder else None
        warp = self._warp or head.folder_file("warp")
        return Registration.of(head, warp, self._choice.registration, store)
