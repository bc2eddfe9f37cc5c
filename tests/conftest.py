import math
import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from mlnoise._sampling import _runner

ROOT = Path(__file__).parents[1]
NO_OTHER_HOST = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# A shell starts its background jobs with Ctrl-C ignored, and the tests of it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Start with the slow files, so that the processes finish together.

    The notebooks lead, since they also compile the kernels for the tests that set a budget. With
    them go the tests of pools, so that the two processes do not both compile those kernels.
    """
    browsing = set()
    for item in items:
        fixtures = getattr(item, "fixturenames", ())
        if "site" in fixtures:
            item.add_marker("site")
        if "browser" in fixtures:
            browsing.add(item.path)

    def rank(item):
        path = item.path
        compiles = path.suffix == ".ipynb" or path.name == "test_pools.py"
        return not compiles, path not in browsing, -path.stat().st_size, path

    items.sort(key=rank)


@pytest.fixture
def three_tasks(monkeypatch):
    """Let any budget run out after three tasks, however busy the machine is."""
    done, perform = [], _runner._perform

    def counted(*task):
        done.append(perform(*task))
        return done[-1]

    def left(runner):
        return -1.0 if runner.budget < math.inf and len(done) >= 3 else runner.budget

    monkeypatch.setattr(_runner, "_perform", counted)
    monkeypatch.setattr(_runner.Runner, "left", property(left))
    return done


def unavailable(reason):
    (pytest.fail if os.environ.get("MLNOISE_REQUIRE_BROWSER") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    path = next(found, None) or unavailable("Chromium is not on PATH; install it to test pages.")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=180_000)  # long enough for a notebook to compile and run

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[NO_OTHER_HOST])


@pytest.fixture(scope="module")
def window(browser):
    """Open one page for a file's tests. A new one would fetch and compile every script again."""
    return browser.new_page()


@pytest.fixture
def tab(window):
    """Lend the page to a test, and then undo all that it set but the cache."""
    yield window
    window.context.set_offline(False)
    window.emulate_media(color_scheme="null")
    if window.url != "about:blank":
        window.evaluate("localStorage.clear(), sessionStorage.clear()")
        window.goto("about:blank")


@pytest.fixture(scope="session")
def site():
    folder = ROOT / "_build/html"
    if not (folder / "index.html").exists():
        unavailable("The site is not built; run `make site` first.")
    return folder
