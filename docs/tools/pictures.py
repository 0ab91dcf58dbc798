"""Draw the manual's pictures into docs/pictures/.

Run `python docs/tools/pictures.py` for the coordinates. For the pictures of the tutorial too, add
the output folder of a finished demo, as in `python docs/tools/pictures.py demo/results`.
"""

import base64
import re
import sys
from pathlib import Path

import numpy as np
import pandas
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hpcfield
from hpcfield.analysis.pictures import camera_at, in_view_mm
from hpcfield.arrays import MM, Floats, from_mm
from hpcfield.coils.poses import applied
from hpcfield.model.coil import windings_of
from hpcfield.report import drawing

PICTURES = Path(__file__).parents[1] / "pictures"
AXIS_COLOURS = ("#c62828", "#2e7d32", "#1565c0")
LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
REPORT_FIGURES = {  # by the start of their descriptions in the report
    "demo-fields.jpg": "The field on the cortex, seen through each coil",
    "demo-rules.jpg": "The target's objective for each participant",
    "demo-search.jpg": "The field on the cortex with the target",
}


def draw_frames(subject: hpcfield.Subject) -> Figure:
    """Draw the head's axes from above and from the left, and the coil's axes on the head."""
    figure, (above, left, on_coil) = pyplot.subplots(1, 3, figsize=(11, 4), layout="constrained")
    middle = _middle(subject)
    names = ("x: right", "y: front", "z: up")

    camera = _from_above(subject)
    _show_head(above, camera, subject, "The head's axes, from above")
    _show_nose(above, camera, subject)
    for axis in (0, 1):
        _show_axis(above, camera, middle, np.eye(3)[axis], names[axis], AXIS_COLOURS[axis])

    camera = camera_at(middle, looking=(1, 0, 0), up=(0, 0, 1))
    _show_head(left, camera, subject, "The head's axes, from the left")
    for axis in (1, 2):
        _show_axis(left, camera, middle, np.eye(3)[axis], names[axis], AXIS_COLOURS[axis])

    pose = from_mm(subject.place("Cz", midline_deg=0).matrix_mm[0])
    from_behind = np.array([0.55, 0.4, -0.73])
    camera = _camera_along(
        from_behind / np.linalg.norm(from_behind), middle + np.array([0, 0, 20]) * MM
    )
    _show_head(on_coil, camera, subject, "The coil's axes, from behind on the left")
    _show_coil(on_coil, camera, pose)
    names = ("x: across\nthe wings", "y: away from\nthe handle", "z: into the head")
    for axis, name in enumerate(names):
        _show_axis(on_coil, camera, pose[:3, 3], pose[:3, axis], name, AXIS_COLOURS[axis])
    return figure


def draw_handle_angles(subject: hpcfield.Subject) -> Figure:
    """Draw a coil over the left motor cortex at three angles, as seen from above."""
    titles = {0: "0°: backwards", -45: "−45°: backwards and to the left", 90: "90°: to the right"}
    figure, row = pyplot.subplots(1, 3, figsize=(11, 4), layout="constrained")
    for axes, (angle_deg, title) in zip(row, titles.items(), strict=True):
        pose = from_mm(subject.place("C1", midline_deg=angle_deg).matrix_mm[0])
        camera = _from_above(subject)
        _show_head(axes, camera, subject, title)
        _show_nose(axes, camera, subject)
        _show_coil(axes, camera, pose)
    return figure


def draw_scalp_coordinates(subject: hpcfield.Subject) -> Figure:
    """Draw the lines on which each scalp coordinate is constant."""
    figure, row = pyplot.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
    camera = _from_above(subject)
    along = np.linspace(0.22, 0.78, 41)
    pairs = [("nasion_inion", "left_right"), ("left_right", "nasion_inion")]
    for axes, (constant, varying) in zip(row, pairs, strict=True):
        _show_head(axes, camera, subject, f"Lines of equal {constant}")
        _show_nose(axes, camera, subject)
        for value in (0.3, 0.4, 0.5, 0.6, 0.7):
            sites = pandas.DataFrame({constant: value, varying: along, "midline_deg": 0})
            line = in_view_mm(camera, MM * subject.place(sites).matrix_mm[:, :3, 3])[:, :2]
            axes.plot(*line.T, color=drawing.BLUE)
            axes.text(*line[-5], f"{value:g}", ha="center", va="center", bbox=LABEL_BOX)
        _show_sites(axes, camera, subject, ["Cz", "C3", "F3"])
    return figure


def copy_report_figures(results: Path) -> None:
    """Save the first of each figure that the tutorial shows from the demo's report."""
    page = (results / "report.html").read_text("utf-8")
    images = re.findall(r'base64,([^"]+)" alt="([^"]+)"', page)
    for name, description in REPORT_FIGURES.items():
        data = next(data for data, alt in images if alt.startswith(description))
        (PICTURES / name).write_bytes(base64.b64decode(data))


def _middle(subject: hpcfield.Subject) -> Floats:
    vertices = subject.anatomy.scalp.vertices
    return (vertices.min(axis=0) + vertices.max(axis=0)) / 2


def _from_above(subject: hpcfield.Subject) -> Floats:
    return camera_at(_middle(subject), looking=(0, 0, -1), up=(0, 1, 0))


def _camera_along(looking: Floats, position: Floats) -> Floats:
    up = np.array([0, 0, 1]) - looking[2] * looking
    return camera_at(position, tuple(looking), tuple(up / np.linalg.norm(up)))


def _show_head(axes: Axes, camera: Floats, subject: hpcfield.Subject, title: str) -> None:
    drawing.skin(axes, camera, subject.anatomy.scalp)
    axes.set(title=title, xlim=(-125, 125), ylim=(-110, 120))


def _show_coil(axes: Axes, camera: Floats, pose: Floats) -> None:
    windings = applied(pose, windings_of("figure8").positions)
    handle = applied(pose, MM * np.outer(drawing.HANDLE_MM, [0, -1, 0]))
    axes.plot(*in_view_mm(camera, windings).T[:2], ".", color="dimgrey", markersize=1.5)
    axes.plot(*in_view_mm(camera, handle).T[:2], color="black", linewidth=6)


def _show_axis(
    axes: Axes, camera: Floats, origin: Floats, direction: Floats, name: str, colour: str
) -> None:
    start, tip, label = in_view_mm(camera, origin + MM * np.outer([0, 72, 97], direction))[:, :2]
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 2.5, "shrinkA": 0}
    axes.annotate("", xy=tip, xytext=start, arrowprops=arrow)
    axes.text(*label, name, color=colour, ha="center", va="center", bbox=LABEL_BOX)


def _show_nose(axes: Axes, camera: Floats, subject: hpcfield.Subject) -> None:
    """Mark the front of a head that is seen from above, since fsaverage has no face."""
    vertices = subject.anatomy.scalp.vertices
    across, up, _ = in_view_mm(camera, vertices[[vertices[:, 1].argmax()]])[0]
    axes.fill(across + np.array([-12, 0, 12]), up + np.array([-2, 13, -2]), "#9c8273")


def _show_sites(axes: Axes, camera: Floats, subject: hpcfield.Subject, names: list[str]) -> None:
    positions = MM * subject.place(names).matrix_mm[:, :3, 3]
    for name, (across, up, _) in zip(names, in_view_mm(camera, positions), strict=True):
        axes.plot(across, up, "o", color=drawing.ACCENT)
        axes.text(across + 3, up + 3, name, fontweight="bold")


def main() -> None:
    """Draw all pictures."""
    PICTURES.mkdir(exist_ok=True)
    subject = hpcfield.Subject.load("fsaverage", size_mm=3)
    draw_frames(subject).savefig(PICTURES / "frames.jpg", dpi=100)
    draw_handle_angles(subject).savefig(PICTURES / "handle-angles.jpg", dpi=100)
    draw_scalp_coordinates(subject).savefig(PICTURES / "scalp-coordinates.jpg", dpi=100)
    if len(sys.argv) > 1:
        copy_report_figures(Path(sys.argv[1]))


if __name__ == "__main__":
    main()
