"""Every page, in a browser. With SCREENSHOTS set to a folder, pictures of them are left there."""

import os
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.molecule.console.scene import a_days_work, bad_night, pages

WIDTHS = {"wide": 1400, "phone": 390}
FOLDER = os.environ.get("SCREENSHOTS")


@pytest.fixture
def url(fleet):
    """No worker runs, so that the scene holds still."""
    return fleet.web(MOLECULE_LEASE_S=3600, MOLECULE_TICK_OVERDUE_S=3600).url


def test_every_page_fits_a_phone_and_shows_markup_as_text(url, log_in):
    scene = bad_night("" if FOLDER else "<script>alert(1)</script><img src=x>")
    a_days_work(scene.remote)
    page, too_wide = log_in(url), []
    for name, path in pages(scene).items():
        assert page.goto(url + path).ok, name
        expect(page.locator("img[src=x]")).to_have_count(0)
        if name == "attention":
            expect(page.locator(".plot")).to_have_count(3)
        if name == "finished":
            page.locator(".moment.tool summary").first.click()
            expect(page.locator(".moment.tool pre").last).to_be_hidden()
            expect(page.locator(".moment.tool pre").first).to_contain_text("LFP cell price")
        for size, width in WIDTHS.items():
            page.set_viewport_size({"width": width, "height": 900})
            if page.evaluate("document.documentElement.scrollWidth") > width:
                too_wide.append(f"{name} ({size})")
            for theme in ("light", "dark") if FOLDER else ():
                page.evaluate("theme => document.documentElement.className = theme", theme)
                page.screenshot(path=Path(FOLDER, f"{name}-{size}-{theme}.png"), full_page=True, animations="disabled")
    assert too_wide == []
