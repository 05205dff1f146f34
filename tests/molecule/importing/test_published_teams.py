import json

import pytest

from molecule.cli.commands.importing import show_workspaces
from molecule.cli.env_files import plan_with_secrets
from molecule.importing.planning import plan_path
from molecule_runtime.config import load_spec
from tests.harness.folders import write
from workspaces.errors import Refused


def team(*members):
    return {"org.yaml": json.dumps({"name": "Acme", "workspaces": members})}


def test_zero_and_an_empty_text_stand_for_the_default(tmp_path):
    member = {"name": "A", "files_dir": "a", "max_concurrent_tasks": 0, "idle_interval_seconds": 0}
    member["schedules"] = [{"name": "a", "cron_expr": "@daily", "prompt": "Go.", "timezone": ""}]
    member["initial_memories"] = [{"content": "Known.", "scope": ""}]

    plan = plan_path(write(tmp_path, team(member) | {"a/config.yaml": "idle_interval_seconds: 0"}), {})

    [planned] = plan.roots
    assert (planned.fields["max_concurrent_tasks"], len(plan.warnings), len(planned.warnings)) == (1, 2, 1)
    assert (planned.schedules[0][0].timezone, planned.memories[0].scope) == ("UTC", "LOCAL")
    assert load_spec(planned.config_path, planned.overrides).spec.idle_interval_seconds == 600


def test_a_variable_under_a_key_that_has_no_effect_is_not_read(tmp_path):
    member = {"name": "A", "channels": [{"type": "chat", "config": {"bot_token": "${BOT_TOKEN}"}}]}

    plan = plan_path(write(tmp_path, team(member)), {"BOT_TOKEN": "heron"})

    assert (plan.variables, len(plan.warnings)) == ({}, 1)


def test_an_env_file_gives_each_member_what_it_asks_for_and_the_rest_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("MAIL", "of the importer")
    members = team(
        {"name": "A", "runtime": "claude-code", "required_env": ["REPO", "MAIL"]},
        {"name": "B", "model": "openai:small", "secrets": {"OPENAI_API_KEY": "${OPENAI_API_KEY}"}},
        {"name": "C", "model": "openai:small"},
    )
    write(tmp_path, members | {"keys": "ANTHROPIC_API_KEY=a\nOPENAI_API_KEY=b\nREPO=c\nSPARE=d"})

    plan, secrets = plan_with_secrets(tmp_path, tmp_path / "keys", may_ask=False)
    plan.add_secrets(secrets)

    given = [planned.fields["secrets"] for planned in plan.roots]
    assert given == [{"ANTHROPIC_API_KEY": "a", "REPO": "c"}, {"OPENAI_API_KEY": "b"}, {}]
    assert "left out: SPARE." in capsys.readouterr().err
    with pytest.raises(Refused, match="No member of the team asks for SPARE"):
        plan.add_secrets({"SPARE": "d"})


def test_a_warning_that_many_members_have_is_shown_once(capsys):
    warnings = [[f"m{n}/config.yaml:{n}: The key rbac is unknown.", f"Only of {n}."] for n in range(5)]
    members = [{"name": "A", "action": "valid", "warnings": each} for each in warnings]

    show_workspaces({"workspaces": members, "warnings": []}, check=True)

    shown = capsys.readouterr().err
    assert (shown.count("rbac"), shown.count("Only of")) == (1, 5)
    assert "m0/config.yaml:0: The key rbac is unknown. The same holds in 4 more places" in shown
