"""From per-vertex files, in a head's own space or a template's, to a patch of its cortex."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from hpcfield.anatomy import spheres
from hpcfield.anatomy.cortex import LEFT, NO_SIDE, RIGHT, SIDE_NAMES, Cortex
from hpcfield.anatomy.parcels import network_of
from hpcfield.anatomy.regions import Patch
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import Bools, Floats
from hpcfield.errors import InputError, errors_at, suggest
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES, fsaverage
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.formats.vertex_maps.reading import read_hemispheres
from hpcfield.formats.vertex_maps.vertex_map import VertexMap, side_in_name

SurfaceSpace = Literal["subject", "fsaverage", "fs_lr"]

# Those of fsaverage3 to fsaverage. Each mesh is the first vertices of the next.
_FSAVERAGE_COUNTS = (642, 2562, FSAVERAGE_VERTICES, 40_962, 163_842)
_FS_LR_COUNT = 32_492
_PREFIX = re.compile(r"(lh|rh)[.:](.+)", re.IGNORECASE)
_ROUND = 0.05  # by this share the radius of a sphere may vary
_LISTED = 12
_FEWEST_VERTICES = 20  # of fsaverage5; a disc that holds fewer loses over a tenth of its overlap
_GIVE_SPHERE = "Give FreeSurfer's ?h.sphere of the file's own template as `sphere`"
_TOO_FINE = f"is finer than the 3 mm of fsaverage5. {_GIVE_SPHERE}."


@dataclass(frozen=True, eq=False)
class SurfaceFile:
    """The maps of an atlas or mask, each with its sphere unless it is in a head's own space."""

    place: str  # the files, for messages
    maps: tuple[VertexMap, ...]
    spheres: tuple[Surface, ...]
    thinned: tuple[VertexMap, ...] = ()  # the whole of the maps that were cut down to fsaverage5

    def chosen(self, labels: Sequence[int | str]) -> "SurfaceFile":
        """Return weights: 1 on the labels, or without labels the file's own values."""
        with errors_at(self.place):
            self._refuse_lost(labels)
            weights = _of_labels(self.maps, labels) if labels else _as_weights(self.maps)
        maps = [replace(each, values=own) for each, own in zip(self.maps, weights, strict=True)]
        return replace(self, maps=tuple(maps))

    def on(self, cortex: Cortex) -> Floats:
        """Return the values at the vertices of a cortex, with zero where the file has none."""
        found = np.zeros(len(cortex.vertices))
        for row, each in enumerate(self.maps):
            values = np.nan_to_num(each.values, posinf=0, neginf=0)
            if self.spheres:
                whole_numbers = bool((values == np.rint(values)).all())
                sphere = self.spheres[row]
                found += spheres.to_cortex(cortex, each.side, sphere, values, labels=whole_numbers)
            else:
                own = cortex.sides == each.side
                with errors_at(self.place):
                    found[own] = _fitted(
                        replace(each, values=values), own.sum(), "this head"
                    ).values
        return found

    def patch(self, cortex: Cortex, labels: Sequence[int | str] = ()) -> Patch:
        """Return the part of a cortex that has the labels, or that the values weight."""
        return Patch(cortex, self.chosen(labels).on(cortex))

    def coarseness(self, patch: Patch, labels: Sequence[int | str] = ()) -> list[str]:
        """Warn if a patch of a finer mesh rests on only a few vertices of fsaverage5."""
        has_fine_sphere = any(len(each.vertices) > FSAVERAGE_VERTICES for each in self.spheres)
        if not (self.thinned or has_fine_sphere):
            return []
        places = patch.cortex.on_sphere
        assert places is not None
        if len(np.unique(places, axis=0)) <= 2 * FSAVERAGE_VERTICES:
            count = len(np.unique(places[patch.values > 0], axis=0))
            remedy = "This head has no finer spheres, so take a larger region, or give a centre"
        elif self.thinned:
            count = sum(int(np.count_nonzero(each.values)) for each in self.chosen(labels).maps)
            remedy = _GIVE_SPHERE
        else:
            return []
        if count >= _FEWEST_VERTICES:
            return []
        return [
            f"{self.place}: the region holds only {count} of the vertices of fsaverage5, which are "
            f"3 mm apart, so its outline is coarse and its centre may be 1 or 2 mm off. {remedy}."
        ]

    def _refuse_lost(self, labels: Sequence[int | str]) -> None:
        for label in labels:
            text = str(label).strip()
            for whole in self.thinned:
                having = _having(whole, text)
                if having.any() and not having[:FSAVERAGE_VERTICES].any():
                    raise InputError(f"the label '{label}' {_TOO_FINE}")


def read_surface_file(
    paths: Sequence[Path],
    space: SurfaceSpace,
    sphere_paths: Sequence[Path] = (),
    own_counts: tuple[int, int] | None = None,
) -> SurfaceFile:
    """Read one file, or one for each hemisphere, with the spheres of its space.

    `own_counts` are the numbers of vertices of the head's hemispheres. Without sphere files, maps
    on fsaverage and fsaverage6 are read at the vertices that they share with fsaverage5.
    """
    place = " and ".join(map(str, paths))
    given = _read_spheres(sphere_paths)
    sizes = [len(sphere.vertices) for sphere in given.values()]
    counts = [(count, count) for count in (*sizes, *_FSAVERAGE_COUNTS, _FS_LR_COUNT)]
    maps = read_hemispheres(paths, [own_counts] if own_counts else counts)
    if space == "subject":
        return SurfaceFile(place, tuple(maps), ())
    with errors_at(place):
        pairs = [_with_sphere(each, space, given) for each in maps]
    fitted, own_spheres = zip(*pairs, strict=True)
    thinned = [
        whole
        for whole, kept in zip(maps, fitted, strict=True)
        if len(whole.values) > len(kept.values)
    ]
    return SurfaceFile(place, fitted, own_spheres, tuple(thinned))


def read_sphere(path: Path) -> Surface:
    """Read a surface, and check that it is a sphere round the origin."""
    sphere = read_surface(path, scanner_ras=False)
    radii = np.linalg.norm(sphere.vertices, axis=1)
    if not np.ptp(radii) < _ROUND * radii.mean():
        raise InputError(
            f"{path}: this is no sphere. Give the one that is registered to fsaverage."
        )
    return sphere


def _read_spheres(paths: Sequence[Path]) -> dict[int, Surface]:
    sides = [side_in_name(path) for path in paths]
    if sides == [NO_SIDE, NO_SIDE]:
        sides = [LEFT, RIGHT]
    if NO_SIDE in sides or len(set(sides)) < len(sides):
        raise InputError(
            f"{' and '.join(map(str, paths))}: give one sphere for each hemisphere, with L or R, "
            "or lh or rh, in its name."
        )
    for path in paths:
        if re.fullmatch(r"(.*\.)?[LR]\.sphere\.\d+k_fs_LR\.surf\.gii", path.name) and (
            "fsaverage" not in path.name.lower().replace("fsaverage_lr", "")
        ):
            raise InputError(
                f"{path}: the plain sphere of fs_LR is not aligned with fsaverage. Give the file "
                "whose name starts with fs_LR-deformed_to-fsaverage."
            )
    return {side: read_sphere(path) for side, path in zip(sides, paths, strict=True)}


def _with_sphere(
    found: VertexMap, space: SurfaceSpace, given: dict[int, Surface]
) -> tuple[VertexMap, Surface]:
    if found.side in given:
        sphere = given[found.side]
        return _fitted(found, len(sphere.vertices), "the sphere"), sphere
    if space == "fs_lr":
        raise InputError(
            f"fs_lr needs the sphere of the {SIDE_NAMES[found.side]} hemisphere. Give "
            f"fs_LR-deformed_to-fsaverage.{'LR'[found.side]}.sphere.32k_fs_LR.surf.gii, from the "
            "HCP Pipelines, as `sphere`."
        )
    count = len(found.values)
    if found.whole and count not in _FSAVERAGE_COUNTS:
        remedy = "Set the space to fs_lr" if count == _FS_LR_COUNT else "Check its space"
        raise InputError(f"no resolution of fsaverage has {count:,} vertices. {remedy}.")
    sphere = fsaverage("sphere")[found.side]
    if found.whole and count < FSAVERAGE_VERTICES:
        return found, spheres.sphere_through(sphere.vertices[:count])
    shared = replace(found, values=found.values[:FSAVERAGE_VERTICES])
    if np.nan_to_num(found.values).any() and not np.nan_to_num(shared.values).any():
        raise InputError(f"the region {_TOO_FINE}")
    return _fitted(shared, FSAVERAGE_VERTICES, "fsaverage5"), sphere


def _fitted(found: VertexMap, count: int, owner: str) -> VertexMap:
    """The map with exactly `count` values."""
    missing = count - len(found.values)
    if missing < 0 or (missing and found.whole):
        raise InputError(
            f"it has {len(found.values):,} vertices in the {SIDE_NAMES[found.side]} hemisphere, "
            f"and {owner} has {count:,}. Say which space the file is in: subject, fsaverage or "
            "fs_lr."
        )
    return replace(found, values=np.pad(found.values, (0, missing)), whole=True)


def _of_labels(maps: Sequence[VertexMap], labels: Sequence[int | str]) -> list[Floats]:
    weights: list[Floats] = [np.zeros(len(each.values)) for each in maps]
    for label in labels:
        having = [_having(each, str(label).strip()) for each in maps]
        if not any(chosen.any() for chosen in having):
            raise InputError(f"no vertex has the label '{label}'. {_choices(maps, str(label))}")
        for own, chosen in zip(weights, having, strict=True):
            own[chosen] = 1
    return weights


def _having(found: VertexMap, label: str) -> Bools:
    """The vertices with a label: a name, a network or a number, perhaps after 'lh.' or 'rh.'."""
    numbers = [key for key, name in found.names.items() if name == label]
    numbers = numbers or [
        key
        for key, name in found.names.items()
        if label.lower() in (name.lower(), network_of(name).lower())
    ]
    if numbers:
        return np.isin(found.values, numbers)
    prefixed = _PREFIX.fullmatch(label)
    if prefixed and prefixed[1].lower() == ("lh", "rh")[found.side]:
        return _having(found, prefixed[2])
    if re.fullmatch(r"[0-9]{1,9}", label):
        return found.values == int(label)
    return np.zeros(len(found.values), np.bool_)


def _choices(maps: Sequence[VertexMap], label: str) -> str:
    names: dict[str, str] = {}
    for each in maps:
        present = set(np.unique(each.values).tolist())
        names |= {name.lower(): name for key, name in each.names.items() if key in present}
    if not names:
        return f"The file has no names; choose from: {_listed(_present(maps))}."
    prefixed = _PREFIX.fullmatch(label)
    word = (prefixed[2] if prefixed else label).lower()
    if prefixed and word in names:
        return "Give the file of that hemisphere."
    containing = [name for lower, name in names.items() if word in lower]
    if not containing and (hint := suggest(word, names)).startswith("Did"):
        return hint
    return f"Choose from: {_listed(containing or list(names.values()))}."


def _as_weights(maps: Sequence[VertexMap]) -> list[Floats]:
    weights = [np.nan_to_num(each.values, posinf=-1) for each in maps]
    present = np.unique(np.concatenate(weights))
    present = present[present != 0]
    if len(present) > 1 and any(each.names for each in maps):
        raise InputError(f"this is an atlas. Name the labels that you want. {_choices(maps, '')}")
    if not len(present) or present[0] < 0:
        raise InputError("weights must be positive or zero, and not all zero. Fix them.")
    if len(present) > 1 and (present == np.rint(present)).all():
        raise InputError(
            f"its values ({_listed(_present(maps))}) may be labels or weights. Name the labels "
            "that you want, or scale the weights to lie between 0 and 1."
        )
    return weights


def _present(maps: Sequence[VertexMap]) -> list[str]:
    values = np.unique(np.concatenate([each.values for each in maps]))
    return [f"{value:g}" for value in values[values > 0][: _LISTED + 1]]


def _listed(words: Sequence[str]) -> str:
    return ", ".join([*words[:_LISTED], "..."] if len(words) > _LISTED else words)
