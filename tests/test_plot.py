"""The figures of `hpcfield.plot` show what the numbers say."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import hpcfield

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.fixture(autouse=True)
def without_a_screen():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh")


@pytest.fixture(scope="module")
def poses(subject):
    return subject.place([-45, -15, 70], angle_deg=[-45, 90], didt_a_per_us=[1, 50])


def test_a_field_is_strongest_under_the_coil_and_shows_its_handle(subject, poses):
    field = subject.simulate("figure8", poses)
    axes, bar = hpcfield.plot.field(field, pose=1).axes
    peak = np.percentile(np.linalg.norm(field["E"][1], axis=1), 99.9)
    assert bar.get_ylim() == pytest.approx((0, peak), rel=1e-5)
    image = axes.images[0].get_array()
    red = np.argwhere((image[..., 0] > 0.3) & (image[..., 0] > 3 * image[..., 1]))
    assert np.abs(red.mean(axis=0) - len(image) / 2).max() < 25  # pixels of half a millimetre
    np.testing.assert_allclose(axes.lines[0].get_xydata()[-1], [100, 0], atol=0.1)


def test_few_points_are_dots_in_the_given_axes(subject, poses, small_files):
    field = subject.simulate("figure8", poses, points=small_files / "points.csv")
    figure, axes = pyplot.subplots()
    assert hpcfield.plot.field(field.isel(pose=0), ax=axes, vmax_v_per_m=3) is figure
    (dots,) = axes.collections
    assert np.linalg.norm(dots.get_offsets()[dots.get_array().argmax()]) < 20
    assert dots.get_clim() == (0, 3)
    with pytest.raises(hpcfield.InputError, match="there is no pose 'pose3'"):
        hpcfield.plot.field(field, pose="pose3")
    with pytest.raises(hpcfield.InputError, match="this is no Dataset with E"):
        hpcfield.plot.field(field["E"].data)


def test_a_search_in_memory_and_in_a_store_look_the_same(subject, small_files, tmp_path):
    given = {"target_mm": (-35, -15, 55), "roi_radius_mm": 15, "step_mm": 5, "step_deg": 10}
    best = subject.optimize("figure8", **given)
    stored = hpcfield.optimize(
        small_files / "head.msh", coil="figure8", out=tmp_path / "o", **given
    )
    for result in (best, stored):
        scalp, angles, _ = hpcfield.plot.search(result).axes
        assert scalp.images[0].get_array().max() == pytest.approx(best.value, rel=0.02)
        np.testing.assert_allclose(scalp.lines[0].get_xydata()[0], best.offset_mm, atol=0.2)
        assert angles.lines[0].get_ydata().max() == pytest.approx(best.value, rel=0.02)


def test_a_pose_on_the_left_is_drawn_there_with_its_handle_backwards(subject, poses):
    above, side, _ = hpcfield.plot.pose(subject, "figure8", poses).axes
    assert side.get_title() == "From the left"
    windings, handle = (line.get_xydata() for line in above.lines)
    np.testing.assert_allclose(windings.mean(axis=0), poses.matrix_mm[0, :2, 3], atol=6)
    assert (handle[1] < handle[0]).all()  # at -45° it points back and to the left
    assert side.lines[0].get_ydata().mean() > 50
