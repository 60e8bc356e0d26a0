"""A real Chromium, and pages that record whatever a self-contained file must never do."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_NAMES = ("chromium", "chromium-browser", "google-chrome")
_PATIENCE = 120_000  # milliseconds


@contextmanager
def chromium():
    path = os.environ.get("DNETREG_TEST_CHROMIUM") or next(filter(None, map(shutil.which, _NAMES)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("Chromium is not on PATH. Install it, or set DNETREG_TEST_CHROMIUM.")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=_QUIET) as browser,
    ):
        yield browser


@contextmanager
def offline_page(browser, file, width=1280):
    """Opens `file`, and fails afterwards on any console message, script error, dialog or request."""
    problems = []

    def note_request(request):
        if request.url != file.as_uri() and not request.url.startswith(("data:", "blob:")):
            problems.append(f"request for {request.url}")

    with browser.new_context(offline=True, viewport={"width": width, "height": 900}) as context:
        context.set_default_timeout(_PATIENCE)
        page = context.new_page()
        page.on("console", lambda message: problems.append(f"console: {message.text}"))
        page.on("pageerror", lambda error: problems.append(f"error: {error}"))
        page.on("dialog", lambda dialog: (problems.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.on("request", note_request)
        page.goto(file.as_uri())
        yield page
    assert problems == []
