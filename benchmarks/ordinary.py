"""Studies of given stimulations: python benchmarks/ordinary.py [PART ...] [FOLDER]

The parts are `reference`, `cohort` and `recording`. A folder keeps the results.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas
from harness import DATA, FLAT, gigabytes_on_disk, hpcfield, need_data, stage_seconds, unpack

from hpcfield import Subject
from hpcfield.anatomy.regions import grey_matter
from hpcfield.arrays import A_PER_US, MM, from_mm, in_mm
from hpcfield.coils.poses import lifted, tilted, turned
from hpcfield.formats.poses import write_poses

PULSES = 3000
CHECKED_PULSES = 16
TARGET_MM = [-35, -16, 44]
START = f"""
[cohort]
participants = "participants.tsv"
registration = "deformable"
[coil]
file = {json.dumps(FLAT)}
"""
COHORT = f"""
[[regions]]
name = "M1"
centre_mm = [-37, -21, 58]
space = "mni"
snap = "crown"
radius_mm = 10

[[regions]]
name = "frontal"
mask = {json.dumps(str(DATA.resolve() / "data/atlases/fsa5_lh_aparc.annot"))}
space = "fsaverage"
labels = ["rostralmiddlefrontal"]
on = "surface"

[[targets]]
name = "DLPFC"
centre_mm = [-38, 44, 26]
space = "mni"
snap = "crown"
radius_mm = 10

[search]
search_radius_mm = 25
step_mm = 2
step_deg = 2
handle_deg = [-90, 90]

[group]

[maps]
spaces = ["fsaverage5", "mni"]
outcome = "{{outcome}}"

[[stimulations]]
name = "hot_spot"
over = "M1"
percent_of_output = "{{rmt}}"
"""
RULES = {
    "F3": 'electrode = "F3"',
    "Beam_F3": 'rule = "beam-f3"',
    "5cm": 'rule = "5cm"\nhot_spot = "hot_spot"',
    "navigated": 'over = "DLPFC"',
    "optimum": 'best = "DLPFC"',
}
BY_FIELD = 'dose = { like = "hot_spot", there = "M1", here = "DLPFC", share = 1.2 }'


def write_study(folder: Path, text: str, **columns: object) -> Path:
    """Write a study, and its participants table with these columns."""
    folder.mkdir(parents=True, exist_ok=True)
    pandas.DataFrame(columns).to_csv(folder / "participants.tsv", sep="\t", index=False)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def reference(folder: Path) -> None:
    """Compare ‖⟨E⟩‖ at each person's own intensity with SimNIBS's, for every head and coil."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = sorted(DATA.resolve().glob("reference/*/*.npz"))
    heads = {name: unpack(name, folder) for name in {path.parent.name for path in paths}}
    names = [f"{path.parent.name}-{path.stem}" for path in paths]
    didt = 40.0 + 5 * np.arange(len(paths))
    text = START.replace(json.dumps(FLAT), '"{coil}"') + (
        f'[[regions]]\nname = "roi"\ncentre_mm = {TARGET_MM}\n'
        '[[stimulations]]\nname = "four"\nposes = "{poses}"\ndidt_a_per_us = "{didt}"\n'
    )
    study = write_study(
        folder,
        text,
        participant_id=names,
        head=[heads[path.parent.name] for path in paths],
        coil=[DATA.resolve() / f"data/coils/{path.stem}.ccd" for path in paths],
        poses=[path.with_suffix(".poses.csv") for path in paths],
        didt=didt,
    )
    hpcfield("run", study)
    errors = []
    for name, path, own in zip(names, paths, didt, strict=True):
        pulses = pandas.read_csv(folder / f"results/{name}/stimulations.zarr/pulses.csv")
        expected = own * np.linalg.norm(np.load(path)["roi_mean"], axis=1)
        errors += list(np.abs(pulses["vector_mean_v_per_m"] / expected - 1))
    print(f"{len(errors)} poses on {len(heads)} heads: within {max(errors):.4%} (bar 0.3 %)")


def cohort(folder: Path) -> None:
    """Run twelve label volumes to the report. Their thresholds and outcomes are random."""
    heads = sorted(DATA.resolve().glob("data/cohort/*_tissues.nii.gz"))
    text = START + COHORT
    for name, placement in RULES.items():
        text += f'\n[[stimulations]]\nname = "{name}"\n{placement}\n{BY_FIELD}\n'
    rng = np.random.default_rng(0)
    study = write_study(
        folder,
        text,
        participant_id=[head.name.partition("_")[0] for head in heads],
        head=heads,
        rmt=rng.integers(45, 66, len(heads)),
        outcome=rng.normal(size=len(heads)).round(2),
    )
    run = hpcfield("run", study)
    print(f"{run.seconds / 60:.1f} minutes (bar 8), {run.gigabytes:.1f} GB (bar 6)")
    for store in ("sub-01/stimulations.zarr", "maps.zarr"):
        print(f"  {store}: {stage_seconds(folder / 'results' / store)}")


def recording(folder: Path) -> None:
    """Run a session whose pulses scatter by 5 mm, 10° of twist and 4° of tilt on each axis."""
    folder.mkdir(parents=True, exist_ok=True)
    head = unpack("full", folder)
    subject = Subject.load(head)
    scalp = subject.anatomy.scalp
    rng = np.random.default_rng(0)
    site = from_mm(subject.place(TARGET_MM).matrix_mm)[0]
    sites = site[:3, 3] + rng.normal(0, 5 * MM, (PULSES, 2)) @ site[:3, :2].T
    poses = scalp.place(sites, np.full(PULSES, np.radians(-45)), np.full(PULSES, 4 * MM))
    poses = turned(poses, rng.normal(0, np.radians(10), PULSES))
    poses = tilted(poses, rng.normal(0, np.radians(4), (PULSES, 2)))
    poses = lifted(poses, np.abs(rng.normal(0, 2 * MM, PULSES)))
    didt = rng.uniform(60, 80, PULSES)
    write_poses(folder / "pulses.csv", [f"p{n}" for n in range(PULSES)], poses, A_PER_US * didt)
    text = START
    for name, radius in (("small", 5), ("middle", 10), ("large", 20)):
        text += f'[[regions]]\nname = "{name}"\ncentre_mm = {TARGET_MM}\nradius_mm = {radius}\n'
    text += f'[[stimulations]]\nname = "plan"\nposition_mm = {TARGET_MM}\n'
    text += '[[stimulations]]\nname = "session"\nposes = "pulses.csv"\nplanned = "plan"\n'
    run = hpcfield("run", write_study(folder, text, participant_id=["s1"], head=[head]))
    store = folder / "results/s1/stimulations.zarr"
    print(
        f"{run.seconds / 60:.1f} minutes (bar 4), {run.gigabytes:.1f} GB (bar 4), a store of "
        f"{1000 * gigabytes_on_disk(store):.1f} MB (bar 50)\n  {stage_seconds(store)}"
    )

    rows = np.linspace(0, PULSES - 1, CHECKED_PULSES).astype(int)
    centroids, volumes = grey_matter(subject.anatomy.head)
    inside = np.linalg.norm(centroids / MM - TARGET_MM, axis=1) <= 5
    field = subject.simulate(FLAT, in_mm(poses[rows]), points=centroids[inside] / MM)["E"]
    exact = didt[rows] * np.average(np.linalg.norm(field, axis=2), 1, volumes[inside])
    pulses = pandas.read_csv(store / "pulses.csv").query("stimulation == 'session'")
    found = pulses.query("region == 'small'")["mean_v_per_m"].to_numpy()[rows]
    print(f"  {len(rows)} pulses against their own solves: {np.abs(found / exact - 1).max():.4%}")


PARTS = {"reference": reference, "cohort": cohort, "recording": recording}

if __name__ == "__main__":
    need_data()
    folders = [word for word in sys.argv[1:] if word not in PARTS]
    with TemporaryDirectory() as scratch:
        for name in [word for word in sys.argv[1:] if word in PARTS] or PARTS:
            print(f"{name}: ", end="", flush=True)
            PARTS[name](Path(folders[0] if folders else scratch) / name)
