import re

import pytest
from django.apps import apps
from django.contrib.auth.models import User
from django.db import connection
from django.test.utils import CaptureQueriesContext

from delegations.models import Chunk, Entry, Pack, Snapshot, Workdir, WorkdirFile
from molecule.console import charts, team, timeline
from molecule.console.admin import site
from molecule.console.admin.base import lists, model_admins, navigation
from molecule.console.display import url_of
from molecule.console.groups import PLATFORM_APPS, ensure_read_only_group
from molecule.monitoring import attention
from molecule_runtime.kernel import Reason
from tests.harness.agents import submit
from tests.harness.cast import create_workspace
from tests.molecule.console.scene import Playing, a_days_work, bad_night, make_stuck, pages, start, tick
from workspaces.models import Archive, Check, Deploy, PastSpec
from workspaces.models.memory import Embedding, VectorSpace
from workspaces.state import status

MARKUP = "<script>alert(1)</script>"
WORK = "/admin/delegations/delegation/"


def visit(client, paths):
    """Each page's text, and how many queries it took."""
    texts, queries = {}, {}
    for name, path in paths.items():
        with CaptureQueriesContext(connection) as made:
            answer = client.get(path)
        assert answer.status_code == 200, name
        texts[name], queries[name] = answer.text, len(made)
    return texts, queries


def test_every_page_shows_markup_as_text_hides_secrets_and_makes_no_query_a_row(operator):
    scene = bad_night(MARKUP)
    paths, turn = pages(scene), Playing(scene.researcher)
    texts, queries = visit(operator, paths)
    assert [name for name, text in texts.items() if "<script>alert" in text] == []
    assert all("&lt;script&gt;" in texts[name] for name in ("attention", "team", "finished", "crawler", "event-list"))
    secret, token = scene.researcher.secrets.get(), scene.remote.tokens.get()
    for private in (secret.value, secret.ciphertext, token.digest, "secret-path"):
        assert [name for name, text in texts.items() if private in text] == []

    bad_night()
    create_workspace("another child", scene.lead)
    turn.use("search", "{}", "more")
    submit(scene.researcher, parent_id=scene.running.id, source_id=scene.lead.id)
    del paths["history"]
    _, later = visit(operator, paths)
    assert {name: (queries[name], count) for name, count in later.items() if count > queries[name]} == {}


def test_every_model_is_reachable():
    shown_elsewhere = {Entry, Embedding, VectorSpace}  # in a timeline, or part of a memory
    shown_elsewhere |= {Workdir, WorkdirFile, Snapshot, Pack, Chunk}  # on a delegation's page
    shown_elsewhere |= {Archive, Check, Deploy, PastSpec}  # as the versions on a workspace's page
    ours = {model for app in PLATFORM_APPS for model in apps.get_app_config(app).get_models()}
    in_sidebar = {apps.get_model(label) for section in navigation.SECTIONS.values() for label in section}
    assert ours - shown_elsewhere <= in_sidebar == set(site._registry)


def test_the_front_page_and_the_api_agree_on_what_needs_a_person(operator, api):
    scene = bad_night()
    expected = dict.fromkeys(["wedged", "stuck", "failed", "offline", "approval", "question", "stale"], 1)
    assert {kind: count for kind, count in attention.counts().items() if count} == expected
    groups = api.get("/admin/attention").json()["groups"]
    assert {group["kind"]: group["total"] for group in groups} == expected
    text = operator.get("/admin/").text
    assert "7 things need you" in text
    assert all(need["id"] in text for group in groups for need in group["needs"])
    assert url_of(scene.crawler, "do", "restart") in text


def test_long_and_silent_turns_overdue_schedules_and_unserved_work_need_a_person(db, settings):
    scene = bad_night()
    settings.DELEGATION_STUCK_THRESHOLD_S = 0.001
    type(scene.lead).objects.filter(pk=scene.lead.id).update(ceiling_seconds=0.001)
    type(scene.schedule).objects.update(held_up=True)
    status.report_trouble(scene.researcher.id, status.UNSERVED, "Start a worker.")
    found = {group.kind.name: [need.subject for need in group.needs] for group in attention.groups()}
    assert found["silent"] == found["past_ceiling"] == [scene.running]
    assert (found["overdue"], found["unserved"]) == ([scene.schedule], [scene.researcher])


def test_all_is_well_only_while_the_watchdog_ticks(operator):
    text = operator.get("/", follow=True).text
    assert "The watchdog is late" in text
    assert "All is well" not in text
    assert "Create an agent" in text
    tick()
    assert "All is well" in operator.get("/admin/").text


def test_a_timeline_tells_each_interruption_and_resume(db):
    moments = timeline.timeline(bad_night().finished).moments
    told = [(moment.title, moment.state) for moment in moments if moment.kind != "model"]
    assert told == [
        ("Sent", ""),
        ("Turn 1", ""),
        ("search", "ok"),
        ("fetch", "error"),
        ("Nudged", ""),
        ("Back off", ""),
        ("Turn 1 ended", "lease_lost"),
        ("Turn 2", ""),
        ("run_code", "ok"),
        ("Turn 2 ended", "ok"),
    ]
    assert [moment.summary for moment in moments if moment.title == "Turn 2"] == ["Resumed after step 7 on worker-1"]


def test_a_long_timeline_comes_in_pages(workspace, monkeypatch):
    monkeypatch.setattr(timeline, "PAGE", 3)
    turn = start(workspace, "count")
    for number in range(5):
        turn.say(str(number))
    latest = timeline.timeline(turn.delegation)
    earlier = timeline.timeline(turn.delegation, latest.earlier)
    assert [moment.summary for moment in earlier.moments + latest.moments if moment.kind == "model"] == list("01234")
    assert earlier.earlier == 0


def test_only_what_was_said_since_the_last_step_is_streamed(workspace):
    turn = start(workspace, "talk")
    turn.lease.record("DELEGATION_OUTPUT", text="Let me look.")
    turn.use("search", "{}", "found")
    for text in ("It is ", "42"):
        turn.lease.record("DELEGATION_OUTPUT", text=text)
    assert timeline.streamed([turn.delegation]) == {turn.delegation.id: "It is 42"}
    turn.end(Reason.CRASHED)
    assert timeline.streamed([Playing(workspace).delegation]) == {}


def test_a_wide_team_is_shown_a_piece_at_a_time(cast, operator, monkeypatch):
    monkeypatch.setattr(team, "MOST_CHILDREN", 1)
    submit(cast.alice)
    (boss,) = team.build_tree([cast.boss.id])
    assert ([child.workspace for child in boss.children], boss.hidden, boss.children[0].queued) == ([cast.alice], 1, 1)
    assert "bob" in operator.get(f"/admin/team/{cast.boss.id}/").text


def test_a_chart_of_busy_hours_is_estimated_and_says_so(workspace, monkeypatch):
    a_days_work(workspace)
    outcomes, _, tokens = charts.last_day()
    assert re.fullmatch(r"1\d\d completed, \d+ failed", outcomes.headline)
    assert not tokens.caveat
    monkeypatch.setattr(charts, "SAMPLED", 5)
    counted, _, estimated = charts.last_day()
    assert counted.headline == outcomes.headline
    assert "estimated" in estimated.caveat
    exact, estimate = (int(re.sub(r"\D", "", chart.headline)) for chart in (tokens, estimated))
    assert estimate == pytest.approx(exact, rel=0.15)


def test_lists_filter_and_search(operator, cast, monkeypatch):
    stuck, queued = make_stuck(cast.alice, "mend the roof"), submit(cast.bob, "paint the door")

    def found(**query):
        return list(operator.get(WORK, query).context["cl"].result_list)

    assert found(state="stuck") == found(q="roof") == found(q="alice") == found(q=str(stuck.id)[:8]) == [stuck]
    assert found(state="in_flight") == found(target_id=cast.bob.id) == found(q=cast.bob.id) == [queued]
    monkeypatch.setattr(model_admins, "MAX_ROWS", 1)
    monkeypatch.setattr(lists, "MAX_ROWS", 1)
    assert found(q="roof") == []
    assert found(q=stuck.id) == found(q="roof", state="stuck") == [stuck]


def test_a_bad_address_is_no_server_error(operator, workspace):
    delegation = submit(workspace)
    for path, code in {
        f"{WORK}nonsense/change/": 404,
        "/admin/delegations/worker/%00/change/": 404,
        f"{WORK}?target_id=nonsense": 302,
        f"{WORK}?q=%00&p=-3&state=what": 200,
        f"{url_of(delegation)}?before=-1": 200,
        "/admin/workspaces/secret/?ciphertext__startswith=g": 400,
        "/admin/team/?p=x": 200,
    }.items():
        assert operator.get(path).status_code == code, path


def test_the_read_only_group_sees_the_work_and_no_button(client, db):
    scene = bad_night()
    reader = User.objects.create(username="reader", is_staff=True)
    client.force_login(reader)
    assert "Crawler" not in client.get("/admin/").text
    assert {client.get(path).status_code for path in ("/admin/team/", "/admin/charts/", url_of(scene.stuck))} == {403}

    reader.groups.add(ensure_read_only_group())
    texts, _ = visit(client, {"attention": "/admin/"} | {name: url_of(row) for name, row in vars(scene).items()})
    assert "Crawler" in texts["attention"]
    assert [name for name, text in texts.items() if "/do/" in text or "/edit/" in text] == []
