"""The console's pages, over HTTP, with 1,000,000 delegations of the last 24 hours and 5,000 workspaces.

Target: each page in at most 300 ms.
"""

import httpx
from django.contrib.auth import get_user_model
from django.test import Client

from benchmarks.base import STACK, report, seeding, spread, timed
from delegations import ledger
from molecule.console.display import url_of
from molecule.stack import processes
from molecule.stack.address import Address
from workspaces.models import Workspace

FINISHED, OPEN, WORKSPACES = 1_000_000, 10_000, 5000
TARGET_MS = 300
WORK = "/admin/delegations/delegation/"


def seed() -> dict[str, str]:
    """Returns the pages to time."""
    workspace = seeding.workspaces(WORKSPACES)
    Workspace.objects.exclude(pk=workspace.pk).filter(name__regex="[1-9]$").update(parent=workspace)
    Workspace.objects.filter(name__endswith="77").update(status="degraded", runtime_state="wedged", sample_error="hung")
    first, _ = ledger.submit(workspace.id, "Summarise yesterday's reports.")
    common = {"target_id": seeding.each_workspace_in_turn(), "task": "'Summarise report ' || n"}
    then = f"now() - ({FINISHED} - n) * (interval '24 hours' / {FINISHED})"
    ended = {
        "status": "CASE WHEN mod(n, 20) = 0 THEN 'failed' ELSE 'completed' END",
        "outcome": "CASE WHEN mod(n, 20) = 0 THEN 'error' ELSE 'ok' END",
    }
    seeding.copy(first, FINISHED, **common, **ended, **dict.fromkeys(["created_at", "started_at", "finished_at"], then))
    lately = "now() - n * interval '1 second'"
    status = "(ARRAY['queued', 'queued', 'in_progress', 'waiting', 'stuck'])[mod(n, 5) + 1]"
    seeding.copy(first, OPEN - 1, **common, status=status, last_heartbeat="now()", created_at=lately)
    seeding.settle()
    return {
        "front page": "/admin/",
        "charts": "/admin/charts/",
        "team": "/admin/team/",
        "delegations": WORK,
        "delegations, last page": f"{WORK}?p=400",
        "delegations in flight": f"{WORK}?state=in_flight",
        "delegations stuck": f"{WORK}?state=stuck",
        "delegations cancelled (none)": f"{WORK}?state=cancelled",
        "delegations of a workspace": f"{WORK}?target_id={workspace.id}",
        "delegations, search for words (none)": f"{WORK}?q=nowhere",
        "delegations, search for an id": f"{WORK}?q={first.id}",
        "workspaces": "/admin/workspaces/workspace/",
        "workspaces, search": "/admin/workspaces/workspace/?q=agent+49",
        "new workspace": "/admin/workspaces/workspace/add/",
        "a workspace": url_of(workspace),
        "a delegation": url_of(first),
    }


def main() -> None:
    with STACK.running():
        address = Address.free()
        web = STACK.start(processes.Web, address)
        pages = seed()
        session = Client()
        session.force_login(get_user_model().objects.create_superuser("admin"))
        cookies = {name: cookie.value for name, cookie in session.cookies.items()}
        web.wait_ready()
        with httpx.Client(base_url=address.url, cookies=cookies, timeout=60, trust_env=False) as browser:

            def time(path: str) -> dict[str, float]:
                browser.get(path).raise_for_status()  # the first visit compiles its templates
                return spread(timed(lambda: browser.get(path).raise_for_status(), 9))

            milliseconds = {name: time(path) for name, path in pages.items()}
        figures = {"finished": FINISHED, "open": OPEN, "workspaces": WORKSPACES, "page_ms": milliseconds}
        report("console", figures, met=all(page["median"] <= TARGET_MS for page in milliseconds.values()))


if __name__ == "__main__":
    main()
