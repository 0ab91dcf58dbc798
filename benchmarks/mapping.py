"""Atlases, hot spots and motor maps: python benchmarks/mapping.py [PART...] [FOLDER]

The parts are `atlas`, `networks`, `motor` and `fit`. A folder keeps the basis and the results.
"""

import shutil
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np
import pandas
import xarray
from harness import DATA, FLAT, gigabytes_on_disk, hpcfield, need_data, stage_seconds, timed, unpack

from hpcfield import ResultWarning, Subject
from hpcfield.analysis.hot_spot import SIZES
from hpcfield.analysis.motor_map import MotorMap, map_motor_cortex
from hpcfield.arrays import MM, Floats, from_mm, in_mm
from hpcfield.coils.poses import lifted, turned
from hpcfield.model.atlases import AtlasInput
from hpcfield.model.motor_mapping import mapped_points
from hpcfield.options.regions import MapFile

ATLASES = [DATA.resolve() / f"data/atlases/fsa5_{side}h_schaefer_400.annot" for side in "lr"]
COMPARED = 20
SUBGENUAL = 117  # Schaefer's parcel that is nearest to the subgenual cingulate
SEARCH = ("--space=fsaverage", "--step-mm=2", "--step-deg=30", "--coil", FLAT)
HAND_MM = (-35, -16, 44)
PULSES = 250
NOISES = (0.6, 2.0)  # standard deviations of the MEPs' natural logarithm: usual, and very large
SEEDS = 20
MORE_SEEDS = 60  # at the large noise, where the intervals are put to the test


def twice(flag: str, files: list[Path]) -> list[object]:
    return [word for file in files for word in (flag, file)]


def full_basis(folder: Path) -> tuple[Path, Path]:
    mesh = unpack("full", folder)
    hpcfield("basis", mesh, "--out", folder / "basis.zarr")
    return mesh, folder / "basis.zarr"


def on_elements(subject: Subject, poses: pandas.DataFrame) -> list[float]:
    """Solve for each pose, and return ‖⟨E⟩‖ over the elements of the parcel of its name."""
    anatomy = subject.anatomy
    given = MapFile(file=ATLASES, space="fsaverage")
    frames = AtlasInput.of(given, lambda: anatomy.landmarks.registration)
    centroids, volumes = anatomy.grey_elements()
    parcels = frames.locator(anatomy, anatomy.scalp).parcels(given, centroids)
    labels = [parcels.names.index(name) for name in poses["name"]]
    rows = np.flatnonzero(np.isin(parcels.labels, labels))
    fields = subject.simulate(FLAT, poses, points=centroids[rows] / MM)["E"].to_numpy()
    weights = [volumes[rows] * (parcels.labels[rows] == label) for label in labels]
    means = [np.average(field, 0, own) for field, own in zip(fields, weights, strict=True)]
    return np.linalg.norm(means, axis=1).tolist()


def atlas(folder: Path) -> None:
    """Time the command with its registration. Compare with solves and with searches."""
    mesh, basis = full_basis(folder)
    out = folder / "atlas.zarr"
    for old in (out, *folder.glob("registration-*.zarr")):
        shutil.rmtree(old, ignore_errors=True)
    parcels = twice("--parcels", ATLASES)
    run = hpcfield("atlas", basis, "--coil", FLAT, *parcels, "--space=fsaverage", "--out", out)
    count = run.output["positions"] * run.output["angles"]
    print(
        f"{len(run.output['parcels'])} parcels at {count:,} poses: "
        f"{run.seconds:.0f} s (bar 60), {run.gigabytes:.1f} GB (bar 4), "
        f"{1000 * gigabytes_on_disk(out):.0f} MB on disk; {stage_seconds(out)}",
        flush=True,
    )
    best = pandas.read_csv(out / "best.csv")
    chosen = best[~best["on_edge"]].sample(COMPARED, random_state=0)
    subject = Subject.load(mesh, estimate_error=False)
    poses = chosen.drop(columns=["nasion_inion", "left_right"])
    solved_values = on_elements(subject, poses)
    ratios = []
    for solved, (_, parcel) in zip(solved_values, chosen.iterrows(), strict=True):
        region = {"mask": ATLASES, "labels": parcel["name"], "space": "fsaverage"}
        search = {"search_radius_mm": 50, "step_mm": 3, "step_deg": 10}
        searched = [
            subject.optimize(FLAT, **region, **search, basis=source).value
            for source in (basis, None)
        ]
        ratios.append(parcel["value_v_per_m"] / np.array([solved, *searched]) - 1)
    names = (
        "a solve on the head's elements",
        "`optimize` on the basis",
        "`optimize` on the head's elements",
    )
    for name, found in zip(names, np.transpose(ratios), strict=True):
        print(f"  from {name}: {found.min():+.2%} to {found.max():+.2%} (bar 2 %)")
    print(f"  {best['on_edge'].sum()} parcels are on the edge, and are not compared")


def plain_share(field: Floats, values: Floats) -> float:
    ranked = values[np.argsort(-np.linalg.norm(field, axis=1))]
    return float(np.mean([ranked[: round(size * len(ranked))].mean() for size in SIZES]))


def networks(folder: Path) -> None:
    """Aim at the left prefrontal control network, and then by the subgenual connectivity."""
    mesh, basis = full_basis(folder)
    out = folder / "network.zarr"
    target = (*twice("--mask", ATLASES), "--label=Cont", "--intersection=-40,35,30,30")
    for stores in ("with the registration", "with a stored registration"):
        shutil.rmtree(out, ignore_errors=True)
        if stores == "with the registration":
            for old in folder.glob("registration-*.zarr"):
                shutil.rmtree(old)
        run = hpcfield("optimize", basis, "--objective=network", *target, *SEARCH, "--out", out)
        print(
            f"{run.output['positions'] * run.output['angles']:,} poses, {stores}: "
            f"{run.seconds:.1f} s (bar 15), {run.gigabytes:.1f} GB, "
            f"{1000 * gigabytes_on_disk(out):.0f} MB on disk; {stage_seconds(out)}",
            flush=True,
        )
    print(f"  a share of {run.output['best']['value']:.1%}; {run.output['hot_spot']}")
    store = xarray.open_zarr(out).load()
    rng = np.random.default_rng(0)
    sites, angles = (rng.integers(size, size=COMPARED) for size in store["value"].shape)
    frames = from_mm(store["matrix_mm"].to_numpy()[sites])
    poses = turned(frames, np.radians(store["angle_deg"].to_numpy()[angles]))
    poses = lifted(poses, MM * store["lift_mm"].to_numpy()[sites, angles])
    points = xarray.open_zarr(basis)["point_mm"].to_numpy()
    fields = Subject.load(mesh, estimate_error=False).simulate(FLAT, in_mm(poses), points=points)
    exact = [plain_share(field, store["cortex_value"].to_numpy()) for field in fields["E"].values]
    apart = 100 * np.abs(store["value"].to_numpy()[sites, angles] - exact).max()
    print(f"  {COMPARED} shares of {min(exact):.0%} to {max(exact):.0%}: within {apart:.2f} points")

    matrix = DATA / "data/connectivity/schaefer_400_mean_connectivity_matrix.csv"
    halves = np.split(np.loadtxt(matrix, delimiter=",")[SUBGENUAL - 1], 2)
    maps = [folder / f"{side}h.subgenual" for side in "lr"]
    for parcels, values, path in zip(ATLASES, halves, maps, strict=True):
        labels = nibabel.freesurfer.read_annot(parcels)[0]
        nibabel.freesurfer.write_morph_data(path, np.r_[0, values][labels])
    aims = {
        "map": (*twice("--map", maps), "--sign=negative"),
        "cluster": [f"--largest-cluster={path}:negative" for path in maps],
    }
    region = ("--target=-40,35,30", "--roi-radius-mm=25", *twice("--networks", ATLASES), *SEARCH)
    for name, aim in aims.items():
        run = hpcfield("optimize", basis, *region, *aim, "--out", folder / f"{name}.zarr")
        found = run.output
        print(
            f"  the subgenual {name}: {found['best']['value']:.3f}, and above the target "
            f"{found['above_target']['value']:.3f}; the target is at "
            f"{np.round(found['target']['centre_mm'])}; {found['hot_spot']}"
        )


def session(subject: Subject, points: Floats, pulses: int) -> Floats:
    """‖E‖, (point, pulse), of pulses within 30 mm of the hand area and ±90° of the usual angle."""
    rng = np.random.default_rng(0)
    frame = subject.place(HAND_MM).matrix_mm[0]
    radii = 30 * np.sqrt(rng.random(pulses))
    turns = rng.uniform(0, 2 * np.pi, pulses)
    offsets = np.column_stack([radii * np.cos(turns), radii * np.sin(turns)])
    sites = frame[:3, 3] + offsets @ frame[:3, :2].T
    poses = subject.place(sites, angle_deg=rng.uniform(-135, 45, pulses), didt_a_per_us=90)
    parts = (
        np.linalg.norm(subject.simulate(FLAT, some, points=points / MM)["E"], axis=2) * 90
        for some in np.array_split(poses.matrix_mm, -(-pulses // 128))
    )
    return np.vstack(list(parts)).T.copy()


def planted(
    points: Floats, fields: Floats, rng: np.random.Generator, noise: float
) -> tuple[int, Floats, float]:
    """Choose a well stimulated point near the hand area. Also give its MEPs and its threshold."""
    near = np.flatnonzero(np.linalg.norm(points / MM - HAND_MM, axis=1) < 12)
    means = fields[near].mean(axis=1)
    row = int(rng.choice(near[means > np.median(means)]))
    middle = np.quantile(fields[row], 0.6)
    rise = 1 / (1 + np.exp(-8 * (fields[row] / middle - 1)))
    meps = 20 * 100**rise * rng.lognormal(0, noise, len(rise))
    threshold = middle * (1 - np.log(np.log(100) / np.log(50 / 20) - 1) / 8)
    return row, meps, float(threshold)


def fitted(points: Floats, fields: Floats, meps: Floats) -> MotorMap:
    options = {"is_logarithmic": True, "threshold_uv": 50, "resamples": 200, "seed": 0}
    return map_motor_cortex(points, fields, meps, **options)


def motor(folder: Path) -> None:
    """At the large noise, only the cortex within 40 mm is mapped, which saves time."""
    subject = Subject.load(unpack("medium", folder), estimate_error=False)
    points = mapped_points(subject.solving, None, PULSES)
    pool = session(subject, points, 2 * PULSES)
    planted_spots(points, pool, NOISES[0], SEEDS)
    near = np.linalg.norm(points / MM - HAND_MM, axis=1) < 40
    planted_spots(points[near], pool[near], NOISES[1], MORE_SEEDS)


def planted_spots(points: Floats, pool: Floats, noise: float, seeds: int) -> None:
    """Each seed has its own spot, its own half of the pulses, and its own noise."""
    found = []
    shuffled = 0
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        fields = pool[:, rng.choice(2 * PULSES, PULSES, replace=False)]
        row, meps, threshold = planted(points, fields, rng, noise)
        if seed < SEEDS // 2:
            shuffled += fitted(points, fields.copy(), rng.permutation(meps)).spot is not None
        spot = fitted(points, fields, meps).spot
        low, high = spot.threshold_95_v_per_m or (np.nan, np.nan)
        apart = np.linalg.norm(spot.point_mm - points[row] / MM)
        found.append((apart, spot.radius_95_mm, low <= threshold <= high, spot.r_squared, low > 0))
    apart, radii, covered, r_squared, has_interval = np.transpose(found)
    print(
        f"noise {noise}, {seeds} seeds, {len(points):,} points, R² {r_squared.mean():.2f}: "
        f"{np.sum(apart <= 5)} within 5 mm, {apart.max():.1f} mm at worst; the radius is "
        f"{np.median(radii):.1f} mm, and covers {np.sum(apart <= radii + 1e-9)}; the threshold's "
        f"interval covers {covered.sum():.0f} of {has_interval.sum():.0f}; {shuffled} of "
        f"{SEEDS // 2} shuffled sessions have a spot",
        flush=True,
    )


def fit(folder: Path) -> None:
    subject = Subject.load(unpack("medium", folder), estimate_error=False)
    points = subject.anatomy.default_points()
    fields = session(subject, points, PULSES)
    _, meps, _ = planted(points, fields, np.random.default_rng(0), NOISES[0])
    fitted(points[:100], fields[:100].copy(), meps)
    seconds, _ = timed(fitted, points, fields, meps)
    print(f"{len(points):,} points, with shuffles and bootstrap: {seconds:.1f} s (bar 30)")


PARTS = {"atlas": atlas, "networks": networks, "motor": motor, "fit": fit}

if __name__ == "__main__":
    need_data()
    warnings.simplefilter("ignore", ResultWarning)
    folders = [word for word in sys.argv[1:] if word not in PARTS]
    with TemporaryDirectory() as scratch:
        for name in [word for word in sys.argv[1:] if word in PARTS] or PARTS:
            PARTS[name](Path(folders[0] if folders else scratch))
