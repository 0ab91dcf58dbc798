"""The report of the group's maps, and of their test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.map_statistics import ALPHA, MapResult
from hpcfield.engine.grouping import counted
from hpcfield.engine.pool import Mapper
from hpcfield.jobs.maps import STATISTICS, MapsJob
from hpcfield.report.markup import drawn, render
from hpcfield.report.methods import listed
from hpcfield.report.results import Chapter, Results, Section
from hpcfield.store.store import Store

_SPACES = {"fsaverage5": "on fsaverage5", "mni": "in MNI voxels of 2 mm"}
_QUANTITIES = ("|E|", "E·n")


@dataclass(frozen=True)
class _Pictured:
    """One stimulation's maps in a store."""

    store: Store
    row: int
    spaces: Sequence[str]


def _sections(results: Results, mapper: Mapper) -> list[Section]:
    if not results.has(MapsJob):
        return []
    job = results.job(MapsJob)
    names = job.members.stimulations
    pictured = [_Pictured(results.store(MapsJob), row, job.spaces) for row in range(len(names))]
    html = render(
        "maps.html",
        result=results.result(MapResult),
        question=_question(job),
        left_out=[name for name in results.manifest.participants if name not in job.participants],
        pictures=dict(zip(names, mapper(_pictures, pictured), strict=True)),
        alpha=ALPHA,
    )
    return [Section("Maps", html)]


def _pictures(pictured: _Pictured) -> list[str | None]:
    from hpcfield.report.map_figures import group_maps

    images = []
    for space in pictured.spaces:
        stored = pictured.store.read(space, pictured.row)
        magnitude, normal = (dict(zip(STATISTICS, each, strict=True)) for each in stored)
        maps = {
            "Mean |E| (V/m)": magnitude["mean"],
            "SD of |E| (V/m)": magnitude["std"],
            "Mean E·n (V/m)": normal["mean"],
        }
        if space == "mni":
            maps["Participants with grey matter"] = magnitude["count"]
        else:
            maps["SD of E·n (V/m)"] = normal["std"]
        for name, found in zip(_QUANTITIES, (magnitude, normal), strict=True):
            if np.isfinite(found["t"]).any():
                maps[f"t of {name}"] = found["t"]
                significant = np.where(found["p"] <= ALPHA, found["t"], np.nan)
                if np.isfinite(significant).any():
                    maps[f"t of {name} where p ≤ {ALPHA:g}"] = significant
        images.append(drawn(group_maps, space, maps, magnitude["mean"]))
    return images


def _question(job: MapsJob) -> str:
    groups = job.groups
    text = "their relation to the outcome"
    if groups:
        text = f"the difference of the group {groups[-1]} from {groups[0]}"
    count = len(job.traits[0].covariates)
    if count:
        text += f", adjusted for {counted(count, 'covariates')}"
    return text


def _methods(results: Results) -> list[str]:
    if not results.has(MapsJob):
        return []
    job = results.job(MapsJob)
    sentences = [
        "The magnitude and the inward normal component of each participant's field, at their "
        f"dose, were mapped {listed(_SPACES[space] for space in job.spaces)}, from grey matter "
        "only. Heads without registered spheres or a warp of their own were carried there by a "
        "deformable registration of the ICBM152 2009a tissue maps."
    ]
    if results.result(MapResult).tests:
        sentences.append(
            f"The maps were tested for {_question(job)}, in a linear model at each point where at "
            "least half the participants had a value; the others got the mean there. Two-sided p "
            f"values were corrected for all points of a map by the largest |t| of "
            f"{job.permutations:,} permutations, in nilearn."
        )
    return sentences


CHAPTER = Chapter(sections=_sections, methods=_methods)
