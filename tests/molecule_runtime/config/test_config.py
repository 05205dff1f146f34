import os

import pytest

from molecule_runtime.agent.card import agent_card
from molecule_runtime.agent.preflight import preflight
from molecule_runtime.config import ConfigError, Files, load_spec
from molecule_runtime.spec import AgentSpec
from tests.harness.folders import skill, write

FOLDER = {
    "config.yaml": "name: Zoë\nruntime: echo\nmodel: openai:a\nruntime_config:\n  max_steps: 7\n  timeout: 9\n",
    "system-prompt.md": "Be brief.\nBe kind.\n",
    "skills/count/SKILL.md": "---\nname: Counting\ndescription: Counts — fast\ntags: [text]\n---\nCount.\nTwice.\n",
    "skills/count/scripts/count.py": "from molecule_runtime import tool\nNAME = 'é'\n",
}


def test_a_folder_becomes_a_spec_that_survives_storage(tmp_path):
    spec, warnings = load_spec(write(tmp_path, FOLDER))

    assert (spec.name, spec.system_prompt, spec.runtime_config.max_steps) == ("Zoë", "Be brief.\nBe kind.", 7)
    assert [(s.id, s.name, s.instructions) for s in spec.skills] == [("count", "Counting", "Count.\nTwice.")]
    assert warnings == []
    assert AgentSpec.model_validate(spec.model_dump(mode="json")) == spec


def test_api_fields_win_key_by_key(tmp_path):
    overrides = {"name": "Ann", "model": "", "system_prompt": "Mine.", "runtime_config": {"max_steps": 2}}
    spec = load_spec(write(tmp_path, FOLDER), overrides).spec

    assert (spec.name, spec.model, spec.system_prompt) == ("Ann", "openai:a", "Mine.")
    assert (spec.runtime_config.max_steps, spec.runtime_config.timeout) == (2, 9)


def test_a_bad_api_field_is_not_blamed_on_the_file(tmp_path):
    with pytest.raises(ConfigError, match=r"^runtime_config\.max_steps: Input should be greater"):
        load_spec(write(tmp_path, FOLDER), {"runtime_config": {"max_steps": 0}})


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_read_the_same_however_they_were_saved(tmp_path, encoding, newline):
    clean = load_spec(write(tmp_path, FOLDER))
    saved = {name: text.replace("\n", newline).encode(encoding) for name, text in FOLDER.items()}

    assert load_spec(write(tmp_path, saved)) == clean


def test_values_are_read_as_their_author_meant_them(tmp_path):
    config = """
        name: no
        version: 1.10
        description: 2026-01-01
        role: "\\ud83d\\ude00\\0"
        skills:
        base: &base {max_steps: "5", args: [1, on]}
        runtime_config: {<<: *base, model: "openai:b"}
        env: {required: KEY}
        sandbox: {enabled: "yes", memory_limit: 128m}
    """
    spec = load_spec(write(tmp_path, {"config.yaml": config})).spec

    assert (spec.name, spec.version, spec.description, spec.role) == ("no", "1.10", "2026-01-01", "😀\ufffd")
    assert (spec.model, spec.runtime_config.args, spec.runtime_config.required_env) == (
        "openai:b",
        ["1", "on"],
        ["KEY"],
    )
    assert (spec.sandbox.enabled, spec.sandbox.memory_limit) == (True, 128 << 20)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("config.yaml", "name: a\nmodel: b: c\n", 2, "not valid YAML"),
        ("config.yaml", "name: a\nruntime_config:\n\tmax_steps: 1\n", 3, "a tab or a no-break space"),
        ("config.yaml", "name:\xa0a\nmodel: b\n", 1, "a tab or a no-break space"),
        ("config.yaml", "sandbox:\n\xa0\xa0timeout: 1\n", 2, "a tab or a no-break space"),
        ("config.yaml", "name: a\nruntime_config:\n  max_steps: many\n", 3, "runtime_config.max_steps"),
        ("config.yaml", "name: a\nphases:\n  - name: one\n", 3, "phases.0.prompt"),
        ("config.yaml", "phases: [{name: a, prompt: b}, {name: a, prompt: c}]", 1, "a name of its own"),
        ("config.yaml", "name: a\nname: b\n", 2, "given twice"),
        ("config.yaml", "- a\n", 1, "key: value"),
        ("config.yaml", "idle_interval_seconds: .inf\n", 1, "a valid number"),
        ("config.yaml", "name: !!python/object/apply:os.getcwd []\n", 1, "is not allowed"),
        ("config.yaml", "name: !include other.yaml\n", 1, "is not allowed"),
        ("config.yaml", "name: a\nprompt_files: [../other.md]\n", 2, "outside the configuration folder"),
        ("config.yaml", "mcp_servers:\n  files: {}\n", 2, "either a command or a url"),
        ("config.yaml", "sandbox: {enabled: true, backend: docker}", 1, "the only backend"),
        ("config.yaml", "name: a\nrole: caf\xe9\n".encode("cp1252"), 2, "save the file as UTF-8"),
        ("config.yaml", "name: a\nrole: \x1b\n", 2, "U+001B"),
        ("config.yaml", "a: &a [*a]\n", 1, "nested too deeply"),
        pytest.param("config.yaml", "a: " + "[" * 600, 1, "nested too deeply", id="deep"),
        pytest.param("config.yaml", LAUGHS, None, "too large", id="aliases"),
        pytest.param("system-prompt.md", "x" * (2 << 20), 0, "larger than 1 MiB", id="large"),
        ("skills/count/scripts/count.py", "a = 1\ndef f(:\n", 2, "SyntaxError"),
    ],
)
def test_a_broken_file_is_named_with_its_line(tmp_path, name, content, line, cause):
    with pytest.raises(ConfigError) as raised:
        load_spec(write(tmp_path, FOLDER | {name: content}))

    assert cause in raised.value.problem
    assert raised.value.file == str(tmp_path / name)
    assert line in (None, raised.value.line)


def test_a_pipe_in_place_of_a_script_is_not_waited_for(tmp_path):
    os.mkfifo(write(tmp_path, FOLDER) / "skills/count/scripts/pipe.py")

    assert [script.path[-8:] for script in load_spec(tmp_path).spec.skills[0].scripts] == ["count.py"]


def test_unknown_keys_and_absent_skills_only_warn(tmp_path):
    config = "tier: 2\nmodle: a\nsandbox:\n  colour: red\nskills: [gone]\nruntime_config: {max_step: 1, own: 2}"

    assert load_spec(write(tmp_path, {"config.yaml": config})).warnings == [
        f"{tmp_path}/config.yaml:2: The key modle is unknown and has no effect; did you mean model?",
        f"{tmp_path}/config.yaml:4: The key colour is unknown and has no effect.",
        f"{tmp_path}/config.yaml:6: The key max_step is unknown and has no effect; did you mean max_steps?",
        f"{tmp_path}/skills/gone/SKILL.md: The skill gone is left out, because this file does not exist.",
    ]


def test_a_skill_needs_no_front_matter_and_may_be_for_other_runtimes(tmp_path):
    files = {"skills/plain/SKILL.md": "# Plain\nDo it.", "skills/other/SKILL.md": "---\nruntime: codex\n---\nNo."}
    card = agent_card(load_spec(write(tmp_path, files)).spec, "http://agent")

    assert card["skills"] == [{"id": "plain", "name": "plain", "description": "Plain", "tags": [], "examples": []}]


def test_the_card_is_one_that_the_a2a_sdk_reads(tmp_path):
    from a2a.client.card_resolver import parse_agent_card
    from a2a.compat.v0_3.types import AgentCard

    card = agent_card(load_spec(write(tmp_path, FOLDER)).spec, "http://agent")

    assert AgentCard.model_validate(card).url == "http://agent"
    assert [way.protocol_version for way in parse_agent_card(card).supported_interfaces] == ["1.0", "0.3"]


def test_reading_runs_no_agent_code(tmp_path):
    write(tmp_path, skill("loud", f"open({str(tmp_path / 'ran')!r}, 'w')"))

    assert preflight(load_spec(tmp_path, {"runtime": "echo"}).spec, {}) == []
    assert not (tmp_path / "ran").exists()


def test_preflight_names_every_cause_at_once(tmp_path):
    config = """
        runtime: nonesuch
        prompt_files: [gone.md]
        runtime_config: {required_env: [SET, EMPTY]}
        mcp_servers: {crm: {url: "${CRM_URL}/${PART:-mcp}"}}
    """
    runtime, *others = preflight(load_spec(write(tmp_path, {"config.yaml": config})).spec, {"SET": "1", "EMPTY": ""})

    assert "Unknown runtime 'nonesuch'" in runtime
    assert others == [
        f"{tmp_path}/config.yaml:2: The prompt file gone.md does not exist.",
        "The secret EMPTY is not set, and required_env asks for it.",
        "The secret CRM_URL is not set, and the MCP server crm asks for it.",
    ]


@pytest.mark.parametrize("name", [*FOLDER, "skills/new/SKILL.md", "skills/count/scripts/new.py", "plugins/a/b.md"])
def test_the_fingerprint_notices_each_edit_and_each_new_file(tmp_path, name):
    load_spec(write(tmp_path, FOLDER), files=(files := Files()))
    assert not files.changed()

    write(tmp_path, {name: "# edited"})

    assert files.changed()


def test_plugins_add_rules_fragments_and_skills(tmp_path, monkeypatch):
    shared = {
        "style/plugin.yaml": "name: style\nversion: 1.0\n",
        "style/rules/a.md": "Rule.",
        "style/tone.md": "Fragment.",
        "style/README.md": "For people.",
        "style/skills/edit/SKILL.md": "Edit.",
        "hidden/rules/a.md": "Shared.",
        "removed/rules/a.md": "Removed.",
        "unnamed/rules/a.md": "Unnamed.",
        "elsewhere/plugin.yaml": "runtimes: [claude_code]",
    }
    monkeypatch.setenv("PLUGINS_DIR", str(write(tmp_path / "shared", shared)))
    own = {"config.yaml": "system_prompt: Own.\nplugins: [removed, elsewhere]", "plugins/hidden/rules/a.md": "Mine."}

    spec, warnings = load_spec(write(tmp_path / "own", own), {"plugins": ["style", "!removed", "../own"]})

    assert spec.system_prompt == "Own.\n\nMine.\n\nRule.\n\nFragment."
    assert (spec.plugins, [skill.id for skill in spec.skills]) == (["hidden", "style"], ["edit"])
    assert ["not for builtin" in warnings[0], "../own is neither" in warnings[1]] == [True, True]
