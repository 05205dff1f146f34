import json
import logging
import re
from datetime import timedelta

from django.db.models import F
from prometheus_client.parser import text_string_to_metric_families

from delegations import ledger
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation
from molecule.monitoring.logs import JsonFormatter, TextFormatter
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.kernel.transcript import Head, Reply, Usage
from tests.harness.agents import submit
from tests.harness.cast import Api
from tests.harness.fleet import ROOT
from workspaces.models import Event


def scrape(api):
    families = text_string_to_metric_families(api.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def run(workspace, *reasons):
    delegation = submit(workspace)
    for number, reason in enumerate(reasons, 1):
        lease = Lease.claim(workspace.id, "test")
        if reason is Reason.OK:
            lease.save(Reply(usage=Usage(input_tokens=7, output_tokens=3)), Head(entries=1))
        end_turn(delegation.id, number, Ending(reason=reason))
    return delegation


def test_metrics_say_what_has_happened_and_what_needs_a_person(api, workspace):
    run(workspace, Reason.OK), run(workspace, *[Reason.CRASHED] * 3), ledger.cancel(run(workspace).id), run(workspace)
    metrics = scrape(api)

    expected = {
        ("molecule_finished_total", "ok"): 1,
        ("molecule_finished_total", "cancelled"): 1,
        ("molecule_interruptions_total", "crashed"): 3,
        ("molecule_tokens_total", "input"): 7,
        ("molecule_delegations", "queued"): 1,
        ("molecule_needs_attention", "stuck"): 1,
        ("molecule_queue_wait_seconds_bucket", "600.0"): 2,
        ("molecule_duration_seconds_count",): 2,
        ("molecule_watchdog_age_seconds", "recovery"): float("inf"),
    }
    assert {key: metrics[key] for key in expected} == expected
    assert str(workspace.id) not in str(metrics)


def test_counters_count_each_delegation_once_and_outlive_pruning(api, workspace):
    run(workspace, Reason.OK)
    assert [scrape(api)["molecule_finished_total", "ok"] for _ in range(2)] == [1, 1]
    Event.objects.update(created_at=F("created_at") - timedelta(hours=1))
    assert scrape(api)["molecule_finished_total", "ok"] == 1

    Event.objects.all().delete(), Delegation.objects.all().delete()
    run(workspace, Reason.OK)
    assert scrape(api)["molecule_finished_total", "ok"] == 2


def test_the_metrics_token_opens_the_metrics_and_nothing_else(db, settings):
    settings.METRICS_TOKEN = "only-for-the-scraper"
    assert [Api("only-for-the-scraper").get(path).status_code for path in ("/metrics", "/workspaces")] == [200, 401]
    assert Api("a-guess").get("/metrics").status_code == 401


def test_the_example_alerts_use_only_metrics_and_labels_that_exist(api):
    metrics = scrape(api)
    rules = (ROOT / "examples/monitoring/alerts.yaml").read_text()
    used = re.findall(r'(molecule_\w+)(?:\{\w+[=!~]+"([\w|]+)"\})?', rules)
    assert len(used) > 4
    for name, values in used:
        series = {key[1:] for key in metrics if key[0] == name}
        assert series
        assert series >= {(value,) for value in values.split("|") if value}


def test_a_log_line_carries_its_event_and_ids_and_text_cannot_forge_another():
    fields = {"msg": "said %s", "args": ("a\nERROR \x1b[2J",), "event": "turn.ended", "delegation_id": "d1"}
    record = logging.makeLogRecord({**fields, "levelname": "INFO"})

    line = json.loads(JsonFormatter().format(record))
    assert (line["event"], line["delegation_id"], line["message"]) == ("turn.ended", "d1", "said a\nERROR \x1b[2J")
    assert TextFormatter().format(record) == "said a\n    ERROR \\x1b[2J"
