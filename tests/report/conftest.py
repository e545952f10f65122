import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        give_up("The browser test needs the playwright package")
    with sync_playwright() as playwright:
        names = "chromium", "chromium-browser", "google-chrome", playwright.chromium.executable_path
        path = next(filter(None, map(shutil.which, names)), None)
        if path is None:
            give_up("The browser test needs Chromium")
        with playwright.chromium.launch(executable_path=path) as chromium:
            yield chromium
