import json

import pytest

from molecule.importing.planning import plan_template
from workspaces.models import Workspace

LINE = "Run: login ${%s}"
PROMPTS = {
    "role": lambda text: {"role": text},
    "system prompt": lambda text: {"system_prompt": text},
    "initial prompt": lambda text: {"initial_prompt": text},
    "idle prompt": lambda text: {"idle_prompt": text},
    "schedule": lambda text: {"schedules": [{"name": "a", "cron_expr": "@daily", "prompt": text}]},
    "memory": lambda text: {"initial_memories": [text]},
    "phase": lambda text: {"phases": [{"name": "a", "prompt": text}]},
}


def planned(member, **variables):
    plan = plan_template({"name": "Acme", "workspaces": [{"name": "A", **member}]}, None, variables)
    return repr(plan.roots), plan.warnings


@pytest.mark.parametrize("place", PROMPTS)
def test_a_credential_stays_out_of_a_prompt_and_any_other_value_is_announced(place):
    kept, [warning] = planned(PROMPTS[place](LINE % "REPO_TOKEN"), REPO_TOKEN="heron-12345")
    assert "heron" not in kept
    assert LINE % "REPO_TOKEN" in kept
    assert warning.startswith("The variable ${REPO_TOKEN} looks like a credential, so it stays as written.")

    filled, [warning] = planned(PROMPTS[place](LINE % "REPO"), REPO="acme/shop")
    assert "login acme/shop" in filled
    assert warning == "The variable ${REPO} was filled in. Its value is stored unencrypted, and is shown to the model."


@pytest.mark.parametrize(
    ("name", "value"),
    [("GH_PAT", "heron"), ("db_password", "heron"), ("GH", "ghp_heron"), ("DATABASE_URL", "postgres://a:heron@db/x")],
)
def test_a_credential_is_known_by_its_name_or_by_its_form(name, value):
    assert "heron" not in planned({"role": LINE % name}, **{name: value})[0]


def test_what_is_a_secret_in_one_place_is_shown_in_no_other(api):
    members = [{"name": name, "role": "Knows ${WORD}", "secrets": {"W": "${WORD}"}} for name in "ABC"]
    template = {"name": "Acme", "defaults": {"runtime": "echo"}, "workspaces": members}

    answer = api.post("/org/import", {"template": template, "variables": {"WORD": "heron-12345"}}).json()

    assert "heron" not in json.dumps([answer, *Workspace.objects.values_list("spec", "overrides")])
    assert [warning[-32:] for warning in answer["warnings"]] == ["The same holds in 2 more places."]


def test_an_argument_is_filled_in_with_a_word_and_a_choice_of_model_with_none():
    member = {"model": "${MODEL}", "runtime_config": {"args": ["${API_KEY}"]}}

    filled, warnings = planned(member, MODEL="openai:small", API_KEY="heron")

    assert ("openai:small" in filled, "['heron']" in filled) == (True, True)
    assert warnings == ["The variable ${API_KEY} was filled in. Its value is stored unencrypted."]


def test_only_a_workspaces_own_secrets_are_filled_in_without_a_word():
    [warning] = planned({"runtime_config": {"secrets": {"A": "${WORD}"}}}, WORD="heron")[1]

    assert warning == "The variable ${WORD} was filled in. Its value is stored unencrypted."


def test_a_shell_line_can_still_ask_whether_a_credential_is_set():
    assert '[ -n "${REPO_TOKEN:-}" ]' in planned({"initial_prompt": '[ -n "${REPO_TOKEN:-}" ]'})[0]
