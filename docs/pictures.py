"""Make the README's picture and the manual's plots: python -m docs.pictures"""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import slscli
from slscli.viz.comparison import load_comparison
from slscli.viz.page import build_page
from slscli.viz.plots import save_plots

IMAGES = Path(__file__).parent / "images"
FLAGS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        controller, html = Path(folder, "controller.npz"), Path(folder, "page.html")
        slscli.solve(slscli.load_task("pick_and_place")).save(controller)
        runs = load_comparison([controller])
        save_plots(runs, IMAGES / "plots.png")
        html.write_bytes(build_page(runs))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        page = browser.new_page(viewport={"width": 1100, "height": 560}, device_scale_factor=1.5)
        page.goto(html.as_uri())
        page.wait_for_function("viewer.animator.actions.length > 0")
        page.evaluate("seek(5.3)")
        page.wait_for_selector("#clock:text('5.30 s')")
        page.screenshot(path=IMAGES / "pick_and_place.png")


if __name__ == "__main__":
    main()
