from pathlib import Path

from playwright.sync_api import expect

from molecule.console.display import url_of
from molecule_runtime.workdir.nodes import Node
from tests.harness.cast import create_workspace
from tests.harness.writing import Writing
from tests.system.browser.test_pages import FOLDER, WIDTHS

CODE = b"def total(prices):\n    return sum(prices)\n\n\nprint(total([61, 58]))\n"


def test_a_step_opens_to_its_diff_and_a_file_downloads(fleet, log_in):
    url = fleet.web(MOLECULE_LEASE_S=3600).url
    turn = Writing(create_workspace("Coder"), "Round the total")
    git = {".git": Node("folder"), **{f".git/objects/{number}": b"\0" for number in range(200)}}
    links = {"latest": Node("link", target="src/total.py"), "node_modules": Node("left_out")}
    turn.write({**git, **links, "src": Node("folder"), "src/total.py": CODE, "long name " * 12: b"", "old.txt": b"x"})
    turn.write({"src/total.py": CODE.replace(b"sum(prices)", b"round(sum(prices))"), "old.txt": None})
    page = log_in(url)
    page.goto(url + url_of(turn.delegation))

    page.locator(".moment.tool summary").last.click()
    expect(page.locator(".diff .good")).to_have_text("+    return round(sum(prices))")
    turn.write({"page.html": b"<script>alert(1)</script>"})
    with page.expect_download() as download:
        page.locator("#workdir").get_by_role("link", name="page.html").click()
    assert download.value.path().read_bytes() == b"<script>alert(1)</script>"
    expect(page.locator(".diff .good")).to_be_visible()  # it has outlasted the page's updates

    for size, width in WIDTHS.items():
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        if FOLDER:
            page.screenshot(path=Path(FOLDER, f"workdir-{size}.png"), full_page=True, animations="disabled")
    page.get_by_role("link", name="Unfold", exact=True).click()
    expect(page.locator("#workdir")).to_contain_text(".git/objects/0")
