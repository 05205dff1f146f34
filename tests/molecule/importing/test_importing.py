import json

import pytest
from click.testing import CliRunner

from molecule.cli import main
from molecule.importing.planning import plan_path
from molecule_runtime.config import ConfigError
from scheduler.models import Schedule
from tests.harness.folders import write
from workspaces.models import Workspace
from workspaces.setup import lifecycle, secrets

ORG = {
    "org.yaml": """
        name: Acme
        defaults:
          runtime: echo
          model: openai:small
          runtime_config: {max_steps: 5, timeout: 60}
          plugins: [style]
          idle_prompt: Look around.
        workspaces:
          - name: Lead
            role: Leads ${COMPANY:-Acme}
            files_dir: lead
            idle_prompt_file: idle.md
            secrets: {CRM_KEY: "${CRM_KEY}"}
            children:
              - !include teams/both.yaml
              - {name: Laptop, external: "yes"}
    """,
    "teams/both.yaml": """
        - name: Red
          plugins: [!style ]
          children: [!include writer.yaml ]
        - name: Blue
          max_concurrent_tasks: 3
          children: [!include writer.yaml ]
    """,
    "teams/writer.yaml": "name: Writer\nsystem_prompt: !include writer.md\n",
    "teams/writer.md": "Write: well.",
    "lead/config.yaml": "name: Ignored\nmodel: openai:large\nruntime_config: {max_steps: 9}\n",
    "lead/idle.md": "Check in.",
    "shared/style/rules/a.md": "Be brief.",
}


@pytest.fixture
def org(tmp_path, monkeypatch):
    monkeypatch.setenv("PLUGINS_DIR", str(tmp_path / "org/shared"))
    return write(tmp_path / "org", ORG)


@pytest.fixture
def run_import(api):
    def run_import(path, status=201, **body):
        response = api.post("/org/import", {"dir": path, **body})
        assert response.status_code == status, response.json()
        return response.json()

    return run_import


def change(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def actions(answer):
    return [workspace["action"] for workspace in answer["workspaces"]]


def test_an_org_becomes_a_tree(org, run_import):
    answer = run_import(org, variables={"CRM_KEY": "dummy-key"})

    assert (answer["org"], answer["count"], answer["warnings"]) == ("Acme", 6, [])
    assert set(Workspace.objects.values_list("parent__name", "name")) == {
        *[(None, "Lead"), ("Lead", "Red"), ("Lead", "Blue"), ("Lead", "Laptop"), ("Red", "Writer"), ("Blue", "Writer")]
    }
    lead, red, blue = (Workspace.objects.get(name=name) for name in ("Lead", "Red", "Blue"))
    spec = lead.agent_spec
    assert (spec.role, spec.runtime, spec.model, spec.idle_prompt) == (
        "Leads Acme",
        "echo",
        "openai:large",
        "Check in.",
    )
    assert (spec.runtime_config.max_steps, spec.runtime_config.timeout) == (9, 60)
    assert secrets.values(lead.id) == {"CRM_KEY": "dummy-key"}
    assert (red.agent_spec.plugins, blue.agent_spec.plugins, blue.max_concurrent_tasks) == ([], ["style"], 3)
    assert red.children.get().agent_spec.system_prompt == "Write: well.\n\nBe brief."
    assert [each["name"] for each in answer["workspaces"] if each["auth_token"]] == ["Laptop"]


def test_importing_again_updates_and_does_not_duplicate(org, run_import):
    first = run_import(org)
    assert actions(run_import(org / "org.yaml")) == ["unchanged"] * 6

    change(org / "org.yaml", "    role: Leads ${COMPANY:-Acme}\n", "")
    change(org / "org.yaml", "name: Laptop", "name: Desktop")
    again = run_import(org)

    assert actions(again) == ["updated", *["unchanged"] * 4, "created"]
    assert Workspace.objects.get(pk=first["workspaces"][0]["id"]).role == ""
    assert again["warnings"][-1] == f"Laptop ({first['workspaces'][-1]['id']}) is no longer in the file, and is kept."


def test_schedules_follow_the_file_and_keep_their_due_time(org, run_import):
    daily = "{name: daily, cron_expr: '0 9 * * *', timezone: Asia/Tokyo, prompt_file: idle.md, enabled: 'yes'}"
    change(org / "org.yaml", "    files_dir: lead\n", f"    files_dir: lead\n    schedules: [{daily}]\n")
    run_import(org)
    first = Schedule.objects.get()
    assert (first.workspace.name, first.prompt, first.timezone) == ("Lead", "Check in.", "Asia/Tokyo")
    assert set(actions(run_import(org))) == {"unchanged"}

    change(org / "org.yaml", "prompt_file: idle.md,", "prompt: Report.,")
    assert actions(run_import(org))[0] == "updated"
    assert Schedule.objects.values_list("id", "prompt", "next_run_at").get() == (first.id, "Report.", first.next_run_at)

    change(org / "org.yaml", "schedules: [", "# [")
    run_import(org)
    assert not Schedule.objects.get().enabled


def test_an_import_takes_over_no_workspace_that_it_did_not_make(org, run_import, make_workspace):
    make_workspace("Lead")
    run_import(org)
    change(org / "org.yaml", "name: Acme", "name: Other")

    assert actions(run_import(org)) == ["created"] * 6


def test_a_refusal_halfway_leaves_nothing(org, run_import, settings):
    settings.MAX_TREE_DEPTH = 2

    assert run_import(org, 400)["error"].startswith(f"There are 2 mistakes:\n{org}/teams/")
    assert not Workspace.objects.exists()


def test_a_check_changes_nothing(org, run_import):
    answer = run_import(org, 200, check=True)

    assert actions(answer) == ["created"] * 6
    assert not Workspace.objects.exists()


def test_what_is_missing_on_this_platform_warns_and_stops_nothing(api, monkeypatch):
    monkeypatch.setattr("molecule_runtime.adapters.registry.installed", lambda: ["builtin"])
    members = [
        {"name": "A", "runtime": "hermes", "colour": "red"},
        {"name": "B", "runtime": "echo", "required_env": ["KEY", {"any_of": ["X", "Y"]}], "role": "${ADMIN_TOKEN}"},
    ]

    answer = api.post("/org/import", {"template": {"name": "Acme", "workspaces": members}}).json()

    a, b = answer["workspaces"]
    assert answer["warnings"] == [
        "The variable ${ADMIN_TOKEN} is not set, so it stays as written.",
        "The key colour is unknown and has no effect.",
    ]
    assert (a["status"], len(a["warnings"]), "Unknown runtime 'hermes'" in a["warnings"][0]) == ("failed", 1, True)
    assert b["warnings"] == [
        "The secret KEY is not set, and required_env asks for it.",
        "The runtime echo is not installed here; its work waits for a worker with it.",
        "The secret X or Y is not set.",
    ]


def test_a_folder_is_one_workspace_known_by_its_path(tmp_path, run_import):
    folder = write(tmp_path / "helper", {"config.yaml": "runtime: echo"})
    [created] = run_import(folder)["workspaces"]
    lifecycle.update(created["id"], role="Set through the API")
    write(folder, {"config.yaml": "runtime: echo\nname: Ann"})

    [updated] = run_import(folder / "config.yaml")["workspaces"]

    assert (created["name"], updated["name"], updated["id"]) == ("helper", "Ann", created["id"])
    assert Workspace.objects.get().events.filter(name="AGENT_CARD_UPDATED", payload__agent_card__name="Ann").exists()
    assert Workspace.objects.get().role == "Set through the API"


@pytest.mark.parametrize(
    ("body", "status"),
    [({}, 400), ({"dir": 3}, 400), ({"dir": "/no/such\0"}, 404), ({"template": {"name": "a", "workspaces": 1}}, 400)],
)
def test_a_bad_request_is_refused(api, body, status):
    assert api.post("/org/import", body).status_code == status


@pytest.mark.parametrize(
    ("writer", "line", "cause"),
    [
        ("name: W\nrole: !include ../../outside.md", 2, "outside the template's folder"),
        ("name: W\nrole: !include link.md", 2, "outside the template's folder"),
        ("name: W\nfiles_dir: ..", 2, "outside the template's folder"),
        ("name: W\nchildren: !include both.yaml", 2, "includes itself"),
        ("name: W\nchildren: !include gone.yaml", 2, "does not exist"),
        ("name: W\nfiles_dir: gone", 2, "does not exist"),
        ("name: W\nmax_concurrent_tasks: -1", 2, "greater than or equal to 1"),
        ("name: W\nchildren:\n- name: A\n- name: A", 4, "Two workspaces under one parent"),
        ("name: W\nschedules:\n- {name: a, cron_expr: '61 * * * *', prompt: b}", 3, "cron_expr"),
        ("name: W\nschedules:\n- {name: a, cron_expr: '* * * * *', prompt_file: gone.md}", 3, "does not exist"),
    ],
)
def test_a_mistake_is_named_with_the_file_and_line_that_hold_it(org, tmp_path, writer, line, cause):
    (org / "teams/link.md").symlink_to(write(tmp_path, {"outside.md": "Not the template's."}) / "outside.md")
    write(org, {"teams/writer.yaml": writer})

    with pytest.raises(ConfigError, match=cause) as raised:
        plan_path(org, {})

    assert (raised.value.file, raised.value.line) == (str(org / "teams/writer.yaml"), line)


def test_all_mistakes_are_named_at_once_each_at_its_own_line(tmp_path):
    org = """\
        name: Acme
        defaults: {tier: high}
        workspaces:
          - just a word
          - role: Has no name
          - name: A
            name: Again
            max_concurrent_tasks: -1
            secrets: {my-key: x}
            schedules:
              - {name: a, cron_expr: never, prompt: b}
              - {name: b, cron_expr: "* * * * *", prompt_file: gone.md}
          - !include gone.yaml
          - !include broken.yaml
          - name: B
            files_dir: b
            children:
              - {name: C, files_dir: gone}
    """
    files = {"org.yaml": org, "broken.yaml": "name: [", "b/config.yaml": "phases: 3\nrole: a\nrole: b\nenv: 4"}

    with pytest.raises(ConfigError) as raised:
        plan_path(write(tmp_path, files), {})

    count, *lines = str(raised.value).replace(f"{tmp_path}/", "").splitlines()
    assert count == "There are 14 mistakes:"
    assert [line.split(": ")[0] for line in lines] == [
        *(f"org.yaml:{n}" for n in (2, 4, 5, 7, 8, 9, 11, 12, 13, 18)),
        "broken.yaml:1",
        *(f"b/config.yaml:{n}" for n in (1, 3, 4)),
    ]


def test_texts_as_long_as_published_teams_have_are_kept_whole(tmp_path, run_import, api):
    long = "Keeps the manual true to the product, page by page. " * 500 + "End"
    member = dict.fromkeys(["role", "description", "system_prompt", "initial_prompt", "idle_prompt"], long)
    member |= {"initial_memories": [long], "schedules": [{"name": "a", "cron_expr": "@daily", "prompt": long}]}
    org = {"name": "Acme", "defaults": {"runtime": "echo"}, "workspaces": [{"name": "Writer", **member}]}

    run_import(write(tmp_path, {"org.yaml": json.dumps(org)}))

    writer = Workspace.objects.get()
    assert (writer.role, writer.spec["initial_prompt"], Schedule.objects.get().prompt) == (long, long, long)
    assert api.patch(f"/workspaces/{writer.id}", {"role": long * 2}).status_code == 200
    assert "role: " in api.patch(f"/workspaces/{writer.id}", {"role": long * 4}).json()["error"]


def test_includes_that_multiply_are_cut_short(tmp_path):
    files = {f"{n}.yaml": f"- !include {n + 1}.yaml\n" * 10 for n in range(12)} | {"12.yaml": "[]"}

    with pytest.raises(ConfigError, match="more than 2000 includes"):
        plan_path(write(tmp_path, files | {"org.yaml": "workspaces: !include 0.yaml"}), {})


def test_the_command_checks_files_with_no_stack_running(org, tmp_path):
    arguments = ["import", str(org), "--check", "--json", "--data-dir", str(tmp_path / "none")]
    assert json.loads(CliRunner().invoke(main, arguments).stdout)["count"] == 6

    write(org, {"lead/config.yaml": "name: a\nmodel: [b"})
    broken = CliRunner().invoke(main, arguments)

    assert (broken.exit_code, "lead/config.yaml:2: " in broken.stderr) == (1, True)
