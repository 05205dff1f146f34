"""Deploys on the database alone. The test stands in for the workers that check them and run their turns."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage
from django.db.models.functions import Now

from delegations import ledger
from delegations.executors.watchdog import probing
from delegations.executors.worker.running import profile_of, run_turn
from delegations.features import retrying
from delegations.features import versions as pruning
from delegations.features.teams.directory import TeamPosition
from delegations.ledger import wakeups
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Worker
from molecule_runtime.kernel.ending import Ending, Misdeployed, Reason
from tests.harness.folders import skill, write
from workspaces.models import Archive, Check, Deploy, Workspace
from workspaces.setup import reloading, secrets, versions


def begin_turn(workspace, unserved=()):
    """The lease on its next row, and the spec that a worker would run."""
    lease = Lease.claim(workspace.id, "test", unserved)
    return lease, profile_of(workspace.id, lease.revision, lease.delegation.version).spec


def end(lease, reason=Reason.SHUTDOWN, detail=""):
    end_turn(lease.delegation.id, lease.number, Ending(reason=reason, detail=detail), lease.revision)


def test_the_same_files_again_change_nothing_and_need_no_worker(deploy):
    first = deploy("one")
    again = deploy.begin("one")
    assert (again["status"], again["version"], again["checks"]) == ("live", first.live_version, [])
    assert Workspace.objects.get().revision == first.revision
    assert "no version before" in deploy.roll_back(first)


def test_nothing_stored_names_this_machine_and_a_change_reads_the_version_again(deploy, api, tmp_path):
    marker = tmp_path / "ran"
    files = {"config.yaml": "runtime: echo\nodd: 1", **skill("s", f"open({str(marker)!r}, 'w')")}
    deploy("before")
    workspace = deploy(files=files | {"plugins/p/rules/r.md": "Rule."})
    shutil.rmtree(deploy.folder)
    shutil.rmtree(tmp_path / "cache")

    assert api.patch(f"/workspaces/{workspace.id}", {"role": "new"}).status_code == 200
    assert api.post(f"/workspaces/{workspace.id}/restart").status_code == 200
    assert reloading.Watcher().poll() == []
    workspace.refresh_from_db()
    assert (workspace.name, workspace.spec["system_prompt"]) == ("agent", "before\n\nRule.")
    assert workspace.warnings == ["config.yaml:2: The key odd is unknown and has no effect."]
    stored = json.dumps([workspace.spec, workspace.config_path, *Deploy.objects.values_list("plan", flat=True)])
    assert str(tmp_path / "cache") not in stored
    assert not marker.exists()
    assert api.patch(f"/workspaces/{workspace.id}", {"config_path": "version:0"}).status_code == 400


@pytest.mark.parametrize(
    ("config", "error"),
    [("runtime: [", "config.yaml:1: "), ("runtime: echo\nenv: {required: K}", "agent fails preflight: The secret K")],
)
def test_a_bad_configuration_is_refused_at_once(deploy, config, error):
    assert deploy.begin(config=config)["error"].startswith(error)
    assert not Workspace.objects.exists()


def test_a_deploy_takes_over_the_managed_workspace_of_its_name_with_its_secrets(deploy, api):
    api.post("/workspaces", {"name": "agent", "external": True})
    made = api.post("/workspaces", {"name": "agent", "runtime": "echo", "secrets": {"K": "key"}}).json()
    (shown,) = deploy.finish(deploy.begin("one", "env: {required: K}"))["workspaces"]
    assert (shown["id"], shown["action"]) == (made["id"], "updated")
    assert shown["warnings"] == ["What was set through the API or the console wins over its files: runtime."]
    assert Workspace.objects.get(pk=made["id"]).spec["system_prompt"] == "one"


def test_a_team_goes_live_as_one_and_goes_back_as_one_with_the_present_secrets(deploy):
    first = deploy.begin(**deploy.team("one", "first-key"))
    assert "first-key" not in str(list(Deploy.objects.values()))
    Check.objects.filter(name="Boss").update(passed=True)
    assert (deploy.read(first)["status"], Workspace.objects.count()) == ("checking", 0)
    deploy.finish(first)
    boss = deploy(**deploy.team("two", "second-key"))

    deploy.roll_back(Workspace.objects.get(name="Help"))
    boss.refresh_from_db()
    assert set(Workspace.objects.values_list("live_version", flat=True)) == {first["version"]}
    assert (boss.role, boss.spec["system_prompt"], boss.schedules.get().prompt) == ("role one", "one", "one")
    assert secrets.values(boss.id) == {"KEY": "second-key"}
    assert not Deploy.objects.exclude(ciphertext="").exists()


@pytest.mark.slow
def test_rollbacks_go_further_back_and_a_deploy_returns_to_what_was_live(deploy, api):
    *_, two, workspace = (deploy(prompt) for prompt in ("one", "two", "three"))
    assert [deploy.roll_back(workspace) for _ in range(2)] == ["two", "one"]
    assert "no version before" in deploy.roll_back(workspace)
    deploy("four")
    assert deploy.roll_back(workspace) == "one"
    assert deploy.roll_back(workspace, to=two.live_version[:8]) == "two"
    assert "has no version zz" in deploy.roll_back(workspace, to="zz")
    listed = api.get(f"/workspaces/{workspace.id}/versions").json()
    assert [each["live"] for each in listed] == [True, False, False, False]


def test_of_deploys_that_race_the_later_one_wins(deploy):
    earlier, twin, later = deploy.begin("one"), deploy.begin("two"), deploy.begin("two")
    assert deploy.finish(later)["status"] == "live"
    assert "A later deploy" in deploy.finish(earlier)["error"]
    assert deploy.finish(twin)["status"] == "replaced"
    assert Workspace.objects.get().live_version == later["version"]


@pytest.mark.parametrize(
    ("model", "change", "error"),
    [
        (Check, {"served_at": Now() - timedelta(minutes=1)}, "no live worker serves the runtime echo"),
        (Check, {"attempts": 3}, "3 workers in a row stopped"),
        (Deploy, {"created_at": Now() - timedelta(hours=1)}, "not checked within"),
    ],
)
def test_a_deploy_that_nobody_checks_fails(deploy, model, change, error):
    begun = deploy.begin("one")
    model.objects.update(**change)
    assert error in deploy.read(begun)["error"]
    assert not Workspace.objects.exists()


def test_work_stays_on_its_version_with_that_runtime_and_queued_work_takes_the_live_one(deploy, api):
    workspace = deploy("one", "runtime: echo\npalette: [{agent: old}]")
    begun, queued = (ledger.submit(workspace.id, task)[0] for task in ("begun", "queued"))
    end(begin_turn(workspace)[0])
    deploy("two", "runtime: command\nruntime_config: {command: cat}")

    assert {row.runtime for row in wakeups.startable()} == {"echo", "command"}
    lease, spec = begin_turn(workspace, unserved=["echo"])
    assert (lease.delegation.id, spec.system_prompt) == (queued.id, "two")
    end(lease, Reason.OK)
    assert not Lease.claim(workspace.id, "test", ["echo"])
    lease, spec = begin_turn(workspace, unserved=["command"])
    assert (spec.system_prompt, spec.config_path) == ("one", str(versions.fetch(workspace.live_version)))
    assert [entry.agent for entry in TeamPosition.of(workspace.id, lease.delegation.version).palette] == ["old"]
    assert api.get(f"/delegations/{begun.id}").json()["version"] == workspace.live_version
    end(lease, Reason.ERROR)
    retrying.retry(begun.id)
    assert begin_turn(workspace)[1].system_prompt == "two"


def test_work_that_is_stuck_on_a_past_version_holds_up_no_other_and_a_retry_moves_it(deploy, api):
    workspace = deploy("one")
    Worker.objects.create(name="test", runtimes=["echo"], slots=1)
    before, after = (ledger.submit(workspace.id, task)[0] for task in ("before", "after"))
    Workspace.objects.update(max_concurrent_tasks=2)
    first, second = begin_turn(workspace)[0], begin_turn(workspace)[0]
    end(second)
    end(first, Reason.MENDABLE, "a retired model")
    deploy("two")
    end(begin_turn(workspace)[0], Reason.MENDABLE, "a missing package")

    for stuck in (before, after):
        shown = api.get(f"/delegations/{stuck.id}").json()
        assert (shown["status"], "a retry moves it" in shown["warning"]) == ("stuck", True)
    ledger.submit(workspace.id, "new")
    end(begin_turn(workspace)[0], Reason.OK)
    retrying.retry(before.id)
    lease, spec = begin_turn(workspace)
    assert (lease.delegation.id, spec.system_prompt) == (before.id, "two")


def test_work_whose_past_runtime_has_no_fit_worker_is_stuck_until_one_comes(deploy, api):
    workspace = deploy("one")
    work, _ = ledger.submit(workspace.id, "work")
    end(begin_turn(workspace)[0])
    deploy("two", "runtime: command\nruntime_config: {command: cat}")
    Worker.objects.create(name="test", runtimes=["echo"], slots=1)
    Worker.objects.create(name="new", runtimes=["command"], slots=1)
    fault = Ending(reason=Reason.MENDABLE, detail="a missing package", cause=Misdeployed.cause)
    end_turn(work.id, begin_turn(workspace)[0].number, fault)

    assert probing.review_incidents(list(Worker.objects.all())) == 0
    shown = api.get(f"/delegations/{work.id}").json()
    assert (shown["status"], shown["error"]) == ("stuck", "a missing package")
    Worker.objects.create(name="fit", runtimes=["echo"], slots=1)
    probing.review_incidents(list(Worker.objects.all()))
    assert Lease.claim(workspace.id, "fit", ["command"]).delegation.id == work.id


@pytest.mark.slow
def test_a_workspace_moves_between_import_and_deploy_and_its_work_stays(deploy, api):
    write(deploy.folder, {"config.yaml": "runtime: echo", "system-prompt.md": "folder"})
    api.post("/org/import", {"dir": str(deploy.folder)})
    workspace = Workspace.objects.get()
    ledger.submit(workspace.id, "work")
    end(begin_turn(workspace)[0])

    assert deploy("one").id == workspace.id
    assert begin_turn(workspace)[1].config_path == str(deploy.folder)
    api.post("/org/import", {"dir": str(deploy.folder)})
    assert Workspace.objects.values_list("live_version", "config_path").get() == ("", str(deploy.folder))
    assert "is not deployed" in deploy.roll_back(workspace)


@pytest.mark.slow
def test_a_fetch_is_verified_and_safe_beside_rivals(deploy, tmp_path):
    version, other = deploy("one").live_version, deploy("two").live_version
    shutil.rmtree(tmp_path / "cache")
    with ThreadPoolExecutor(4) as threads:
        assert {(f / "system-prompt.md").read_text() for f in threads.map(versions.fetch, [other] * 4)} == {"two"}
    with default_storage.open(Archive(other).path) as wrong:
        default_storage.save(Archive(version).path, ContentFile(wrong.read()))
    with pytest.raises(versions.Unfetchable, match="damaged"):
        versions.fetch(version)
    assert [path.name for path in (tmp_path / "cache/versions").iterdir()] == [other]
    deploy("one")
    shutil.rmtree(tmp_path / "cache")
    assert versions.fetch(version).is_dir()


@pytest.mark.slow
def test_only_versions_that_nothing_needs_are_pruned(deploy, tmp_path, monkeypatch):
    working = deploy("working")
    work, _ = ledger.submit(working.id, "work")
    end(begin_turn(working)[0])
    old, recent, live = (deploy(prompt).live_version for prompt in ("old", "recent", "live"))
    monkeypatch.setattr(pruning, "KEPT", 2)
    assert pruning.prune() == 0
    monkeypatch.setattr(pruning, "GRACE", timedelta())
    monkeypatch.setattr(versions, "CACHED_UNUSED_S", -1)

    assert pruning.prune() == 1
    assert not default_storage.exists(Archive(old).path)
    assert {path.name for path in (tmp_path / "cache/versions").iterdir()} == {working.live_version, recent, live}
    ledger.cancel(work.id, "enough")
    assert pruning.prune() == 1
    assert deploy.roll_back(working) == "recent"


@pytest.mark.slow
def test_the_console_lists_versions_and_rolls_back(deploy, admin_client):
    first, workspace = deploy("one").live_version, deploy("two")
    page = f"/admin/workspaces/workspace/{workspace.id}"
    shown = admin_client.get(f"{page}/change/").text
    assert (f'value="{first}"' in shown, f'value="{workspace.live_version}"' in shown) == (True, False)
    admin_client.post(f"{page}/do/roll_back/", {"version": first})
    assert Workspace.objects.get().live_version == first


def test_a_version_that_cannot_be_fetched_holds_its_work_and_does_not_fail_it(deploy, tmp_path):
    workspace = deploy("one")
    default_storage.delete(Archive(workspace.live_version).path)
    shutil.rmtree(tmp_path / "cache")
    ledger.submit(workspace.id, "work")
    ending = run_turn(begin_turn(workspace)[0], None, threading.Event())
    assert (ending.reason, "not in the storage" in ending.detail) == (Reason.MENDABLE, True)
