"""The report and a widget in a real browser. They need chromium and the extra `browser`."""

import shutil
import socket
import subprocess
import sys
import time

import nbformat
import numpy as np
import pytest

from covnet.cli import main

pytestmark = pytest.mark.slow

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
WIDGET = """
import numpy as np
import covnet

X = np.random.default_rng(0).normal(size=(60, 12, 12)).cumsum(axis=1).cumsum(axis=2)
explorer = covnet.widgets.seed_explorer(covnet.CovNet("multiscale", verbose=False).fit(X))
explorer
"""
IS_CUT = "element => element.scrollWidth > element.clientWidth"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "these tests need chromium on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*OFFLINE, "--disable-quic"])


@pytest.fixture
def page(browser, tmp_path):
    """A page, of which a screenshot is left in the test's folder."""
    with browser.new_page() as page:
        page.set_default_timeout(120_000)
        yield page
        page.screenshot(path=tmp_path / "page.png", full_page=True)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    fields = np.random.default_rng(0).normal(size=(60, 12, 12)).cumsum(axis=1).cumsum(axis=2)
    np.save(folder / "fields.npy", fields)
    assert not main(["fit", str(folder / "fields.npy"), "-o", str(folder / "out"), "--quiet"])
    return (folder / "out" / "report.html").as_uri()


@pytest.mark.parametrize("width", [1280, 375], ids=["desktop", "phone"])
def test_the_report_stands_alone_and_fits_the_screen(page, report, width):
    requests, messages = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: messages.append(message.text))
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(report)

    assert [url for url in requests if not url.startswith("data:")] == [report] and not messages
    assert not page.locator("html").evaluate(IS_CUT)
    assert len(pictures := page.locator("img").all()) >= 4
    for picture in pictures:
        assert picture.evaluate("image => image.naturalWidth") and picture.get_attribute("alt")
    assert page.locator("td").first.bounding_box()["width"] > 150


@pytest.fixture
def served_widget(tmp_path):
    """The address at which Voilà runs a notebook with a seed explorer."""
    kernel = {"kernelspec": {"name": "python3", "display_name": "python3", "language": "python"}}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(WIDGET)], metadata=kernel)
    nbformat.write(notebook, tmp_path / "widget.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = ["--no-browser", "--Voila.ip=127.0.0.1", f"--port={port}"]
    command = [sys.executable, "-m", "voila", "widget.ipynb", *options]
    with subprocess.Popen(command, cwd=tmp_path) as server:
        try:
            while True:
                assert server.poll() is None, "Voilà has stopped"
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


def test_dragging_a_slider_redraws_the_picture(served_widget, page):
    page.goto(served_widget)
    before = (picture := page.locator("img.widget-image")).screenshot()
    labels = page.locator(".widget-slider .widget-label")
    assert labels.all_inner_texts() == ["coordinate 1", "coordinate 2"]
    assert not any(label.evaluate(IS_CUT) for label in labels.all())

    source = picture.get_attribute("src")
    track = page.locator(".noUi-base").first
    page.locator(".noUi-handle").first.drag_to(track, target_position={"x": 20, "y": 1})
    page.locator(f'img.widget-image:not([src="{source}"])').wait_for()
    assert float(page.locator(".widget-readout").first.inner_text()) < 0.3
    assert picture.screenshot() != before
    assert page.locator("img").count() == 1  # the still picture gives way to the live one
