"""An operator at the console of a running platform."""

import pytest
from playwright.sync_api import expect

from delegations.executors.watchdog import sweeper
from delegations.ledger import status
from delegations.models import Status
from molecule.console.display import url_of
from molecule_runtime.scripted import Fault, Gate, Say, call
from tests.harness import wait_until
from tests.harness.agents import reaches, settled, submit, uses
from tests.harness.cast import create_workspace
from workspaces.models import Workspace

CONNECT = """
from molecule_runtime import runtime_wedge

@tool(idempotent=True)
def connect() -> str:
    "Wedges its process."
    runtime_wedge.mark_wedged("the SDK never finished its <b>handshake</b>")
    return "no luck"
"""
REFUND = """
@tool(needs_approval=True)
def refund(order: int) -> str:
    "Pays money back."
    note("refund")
    return "paid"
"""


@pytest.fixture
def page(platform, log_in):
    sweeper.sweep()  # the record of the one at start-up was cleared with the other rows
    page = log_in(platform.url)
    expect(page.get_by_text("All is well")).to_be_visible()
    return page


def test_a_wedged_agent_appears_with_its_reason_and_restart_heals_it(page, make_agent, effects):
    def script(asked):
        if "mended" in {path.name for path in effects.folder.iterdir()}:
            return "healed"
        return Fault(400) if asked.results else Say(calls=[call("connect")])

    workspace = make_agent(script, tools=CONNECT)
    wedging = submit(workspace)
    expect(page.locator("#wedged")).to_contain_text("the SDK never finished its <b>handshake</b>")
    # As after many wedges in a row: left alone, it would not be tried again for a long time.
    settled(wedging)
    Workspace.objects.filter(pk=workspace.id).update(backoff_until="2100-01-01T00:00Z")
    effects.release("mended")
    waiting = submit(workspace)
    page.locator("#wedged").get_by_role("button", name="Restart").click()
    assert settled(waiting).result == "healed"
    expect(page.locator("#wedged")).to_have_count(0)
    assert reaches(workspace, "online").runtime_state == ""


def test_retry_finishes_a_stuck_delegation_and_repeats_no_step(page, make_agent, effects):
    gate = Gate()
    delegation = submit(make_agent([uses("act", "once"), Say("finished", gate=gate)]), "count the stock")
    wait_until(lambda: gate.arrived)
    status.move(delegation.id, Status.STUCK, "no heartbeat for 10m")
    wait_until(lambda: not delegation.turn_set.open().exists())
    gate.open()
    expect(page.locator("#stuck")).to_contain_text("no heartbeat for 10m")
    page.locator("#stuck").get_by_role("button", name="Retry").click()
    expect(page.get_by_text("All is well")).to_be_visible()
    page.goto(page.url.removesuffix("/admin/") + url_of(delegation))
    expect(page.locator("#answer")).to_contain_text("finished")
    expect(page.locator("#timeline")).to_contain_text("retried by admin")
    assert effects.names == ["once"]


def test_approve_resumes_a_parked_delegation_and_a_refresh_keeps_what_is_typed(page, make_agent, effects):
    workspace = make_agent([Say(calls=[call("refund", order=4417)]), "refunded"], tools=REFUND)
    delegation = submit(workspace)
    expect(page.locator("#approval")).to_contain_text("4417")
    page.get_by_label("Note").press_sequentially("go ahead\n")
    create_workspace("keyless", runtime="builtin", model="openai:any")
    expect(page.locator("#failed")).to_contain_text("OPENAI_API_KEY")
    expect(page.get_by_label("Note")).to_be_focused()
    assert (reaches(delegation, "waiting").result, effects.names) == ("", [])
    page.get_by_role("button", name="Approve").click()
    assert (settled(delegation).result, effects.names) == ("refunded", ["refund"])
    assert delegation.approvals.values_list("decided_by", "note").get() == ("admin", "go ahead")


def test_a_newcomer_creates_an_agent_gives_it_a_key_and_watches_its_answer_stream_in(page, model):
    model.scripts["poet"] = [Say("Roses are red, " + "and so on, " * 12 + "the end.", pace=0.12)]
    page.get_by_role("link", name="Create an agent").click()
    page.get_by_label("Name").fill("Poet")
    page.get_by_label("Model", exact=True).fill("openai:poet")
    page.get_by_label("API key").fill(model.env["OPENAI_API_KEY"])
    page.get_by_label("Model server").fill(model.env["OPENAI_BASE_URL"])
    page.get_by_role("button", name="Save").click()
    page.get_by_label("Task").fill("A poem, please")
    page.get_by_role("button", name="Send").click()
    expect(page.locator(".answer.typing")).to_contain_text("Roses")
    expect(page.locator("#work")).to_contain_text("completed")
    expect(page.locator(".answer:not(.typing)")).to_contain_text("the end.")
    assert model.env["OPENAI_API_KEY"] not in page.content()
