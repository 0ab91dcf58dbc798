"""The live view's page in headless Chromium, driven as a user would."""

import io
import select
import shutil
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright
from viewers import RADIUS_MM, TARGET_MM, MockTracker, ask, in_sphere, viewing

import hpcfield
from hpcfield.arrays import in_mm
from hpcfield.formats.poses import read_poses

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium"),
]

FLAGS = [
    "--disable-quic",
    "--enable-unsafe-swiftshader",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
]
PATIENCE_MS = 120_000
MIDDLE = np.array([330, 350])  # of the picture, where the coil is at first
MARKUP = "<img src=x>"
REGION = {"target_mm": TARGET_MM, "roi_radius_mm": RADIUS_MM}


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)


@pytest.fixture(scope="module")
def server(small_basis):
    regions = [{"name": MARKUP, "centre_mm": (35, 10, 44), "radius_mm": RADIUS_MM}]
    with viewing(small_basis, regions=regions, search_radius_mm=8, **REGION) as running:
        yield running


@pytest.fixture(scope="module")
def evaluator(small_basis):
    return hpcfield.Evaluator(small_basis, coil="figure8", **REGION)


@contextmanager
def opened(browser, url):
    """Yield the page when it is ready. It must raise no error, and ask no other server."""
    with browser.new_page(viewport={"width": 1000, "height": 700}) as page:
        page.set_default_timeout(PATIENCE_MS)
        errors, asked = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(url)
        settle(page)
        yield page
    assert errors == []
    assert all(each.startswith(url.partition("?")[0]) for each in asked)


@pytest.fixture
def page(browser, server):
    with opened(browser, server.url) as ready:
        yield ready


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")


def picture(page):
    return imread(io.BytesIO(page.locator("#picture").screenshot()))[:600, :, :3]


def hot_pixels(page):
    """Return the columns and rows of the strongest field, which is drawn in orange and red."""
    red, green, blue = picture(page).transpose(2, 0, 1)
    return np.argwhere((red > 0.4) & (green < 0.6 * red) & (blue < 0.3 * red))[:, ::-1]


def handle_pixel(page):
    red, green, blue = picture(page).transpose(2, 0, 1)
    shape = np.argwhere((blue > 0.6) & (red < 0.45 * blue) & (green < 0.7 * blue))[:, ::-1]
    far_out = shape[np.linalg.norm(shape - MIDDLE, axis=1) > 200]
    return np.median(far_out, axis=0)


def drag(page, start, end):
    page.mouse.move(*map(float, start))
    page.mouse.down()
    page.mouse.move(*map(float, end), steps=4)
    page.mouse.up()
    settle(page)


def number(page, selector):
    return float(page.locator(selector).first.inner_text())


def position(page):
    return np.array(page.inner_text("#position").split(","), float)


def saved(page, folder):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(folder / download.value.suggested_filename)
    return folder / download.value.suggested_filename


def test_dragging_moves_the_field_and_the_saved_pose_reproduces_the_value(
    page, evaluator, small_files, tmp_path
):
    before, hot_before, value_before = position(page), hot_pixels(page), number(page, ".mean")
    drag(page, MIDDLE, MIDDLE + np.array([60, 0]))
    assert 10 < np.linalg.norm(position(page) - before) < 30
    assert len(hot_before) > 200
    moved = np.median(hot_pixels(page), axis=0) - np.median(hot_before, axis=0)
    assert 30 < moved[0] < 75
    assert abs(number(page, ".mean") - value_before) > 1

    area = len(hot_pixels(page))
    page.fill("#didt", "110")
    assert len(hot_pixels(page)) > 1.5 * area
    file = saved(page, tmp_path)
    matrix = in_mm(read_poses(file).values)[0]
    assert position(page) == pytest.approx(matrix[:3, 3], abs=0.051)
    field = evaluator(matrix, 110)
    shown = number(page, ".mean")
    assert shown == pytest.approx(np.linalg.norm(field, axis=1).mean(), abs=0.051)
    assert number(page, ".vector_mean") == pytest.approx(np.linalg.norm(field.mean(0)), abs=0.051)

    solved = hpcfield.simulate(
        small_files / "head.msh",
        coil="figure8",
        poses=file,
        points=small_files / "points.csv",
        out=tmp_path / "solved",
    )
    exact = solved["E"][0].to_numpy()[in_sphere(solved["point_mm"].to_numpy())]
    assert shown == pytest.approx(np.linalg.norm(exact, axis=1).mean(), rel=0.01)


def test_the_handle_follows_the_pointer_and_the_head_turns_without_the_coil(page):
    before = position(page)
    assert page.input_value("#angle") == "-45"
    start = handle_pixel(page)
    x, y = start - MIDDLE
    turn = np.radians(40)  # counter-clockwise, on a screen whose y points down
    end = MIDDLE + np.array([[x, y], [y, -x]]) @ [np.cos(turn), np.sin(turn)]
    drag(page, start, end)
    assert float(page.input_value("#angle")) == pytest.approx(-5, abs=5)
    bearings = [np.arctan2(*(pixel - MIDDLE)) for pixel in (handle_pixel(page), end)]
    assert np.degrees(np.ptp(bearings)) < 6
    page.fill("#angle", "90")
    settle(page)
    assert page.input_value("#angle-slider") == "90"

    seen = picture(page)
    drag(page, (30, 120), (130, 120))
    assert np.mean(np.abs(picture(page) - seen).max(axis=2) > 0.1) > 0.05
    assert position(page) == pytest.approx(before, abs=0.11)


def test_a_picked_region_has_an_optimum_and_names_stay_text(page):
    assert page.locator("#regions label").all_inner_texts() == ["target", MARKUP]
    assert page.locator("img").count() == 0
    page.keyboard.down("Shift")
    page.mouse.click(MIDDLE[0] - 70.0, MIDDLE[1] + 40.0)
    page.keyboard.up("Shift")
    value = "#regions tr:nth-child(3) .vector_mean"
    before = number(page, value)
    page.click("#optimum")
    page.wait_for_selector("#optimum:enabled")
    best = number(page, value)
    assert best > 1.1 * before
    page.mouse.dblclick(MIDDLE[0] + 80.0, MIDDLE[1] - 40.0)
    settle(page)
    assert number(page, value) < best / 1.1


def test_a_tracker_moves_the_coil(browser, server, small_basis, evaluator):
    pose = np.array(ask(server, "frame", site_mm=[-50, 0, 60], angle_deg=20)["matrix_mm"])
    with (
        MockTracker() as tracker,
        viewing(small_basis, tracker=tracker.address, device="Coil", **REGION) as following,
        opened(browser, following.url) as page,
    ):
        expect(page.locator("#tracker-status")).to_contain_text("waiting for the transform 'Coil'")
        tracker.send_poses({"Coil": pose, "Pointer": np.eye(4)})
        expect(page.locator("#angle")).to_have_value("20")
        assert position(page) == pytest.approx(pose[:3, 3], abs=0.051)
        wanted = np.linalg.norm(evaluator(pose, 75), axis=1).mean()
        assert number(page, ".mean") == pytest.approx(wanted, abs=0.051)
        assert len(hot_pixels(page)) > 200
        expect(page.locator("#tracker-status")).to_contain_text("has not changed for")

        tracker.send_pose(pose, status="MISSING")
        expect(page.locator(".mean")).to_have_text("–")
        assert len(hot_pixels(page)) == 0
        pose[:3, 3] -= 60 * pose[:3, 2]
        tracker.send_pose(pose)
        expect(page.locator("#validity")).to_contain_text("over 40 mm from the scalp")

        page.uncheck("#follow")
        page.mouse.dblclick(*map(float, MIDDLE))
        expect(page.locator("#validity")).to_be_empty()


def test_the_page_needs_its_token_and_works_through_another_port(browser, server):
    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(server.server_address) as far:
                other = {self.request: far, far: self.request}
                while True:
                    ready = select.select(list(other), [], [])[0][0]
                    if not (data := ready.recv(65536)):
                        return
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as tunnel:
        tunnel.daemon_threads = True
        threading.Thread(target=tunnel.serve_forever, args=[0.05], daemon=True).start()
        bare = f"http://127.0.0.1:{tunnel.server_address[1]}/"
        try:
            with opened(browser, f"{bare}?token={server.token}") as page:
                assert number(page, ".mean") > 10
                other_tab = browser.new_page()
                assert other_tab.goto(bare).status == 403
                assert "needs a token" in other_tab.content()
        finally:
            tunnel.shutdown()
