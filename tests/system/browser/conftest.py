import os
import shutil

import pytest
from django.contrib.auth.models import User
from playwright.sync_api import expect, sync_playwright

from tests.harness.fleet import minimal_environment

PASSWORD = "a password for tests"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
PATIENCE_MS = 30_000

os.environ["DJANGO_ALLOW_ASYNC_UNSAFE"] = "1"  # Playwright keeps an event loop on the tests' thread
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="session", autouse=True)
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "These tests need chromium on PATH."
    with sync_playwright() as playwright:
        environment = minimal_environment(tmp_path_factory.mktemp("chromium"))
        yield playwright.chromium.launch(executable_path=program, args=QUIET, env=environment)


@pytest.fixture
def log_in(browser):
    """Opens the console at an address. Any error in the browser, or request to another host, fails the test."""
    context = browser.new_context(viewport={"width": 1400, "height": 900}, reduced_motion="reduce")
    context.set_default_timeout(PATIENCE_MS)
    faults = []

    def log_in(url):
        User.objects.create_superuser("admin", password=PASSWORD)
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and faults.append(f"{page.url}: {line.text}"))
        page.on("pageerror", lambda error: faults.append(f"{page.url}: {error}"))
        page.on("request", lambda request: request.url.startswith((url, "data:")) or faults.append(request.url))
        page.goto(url)
        page.get_by_label("Username").fill("admin")
        page.locator("[name=password]").fill(PASSWORD)
        page.get_by_role("button", name="Log in").click()
        page.wait_for_url(f"{url}/admin/")
        return page

    yield log_in
    context.close()
    assert faults == []
