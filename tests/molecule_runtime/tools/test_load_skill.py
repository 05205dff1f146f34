import pytest

from molecule_runtime.adapters.builtin import BuiltinAdapter
from molecule_runtime.agent import Agent
from molecule_runtime.config import load_spec
from molecule_runtime.kernel import Request
from molecule_runtime.kernel.request import Focus
from molecule_runtime.scripted import Say, call
from molecule_runtime.tools.skills.copies import copy_files
from tests.harness.folders import LINES, crafts, skill, turn, write
from tests.molecule_runtime.kit import Work

SANDBOX = {"config.yaml": "sandbox: {enabled: true}"}


def load(name="lines", **arguments):
    return call("load_skill", name=name, **arguments)


def shell(code):
    return call("run_code", language="shell", code=code)


def prompt(folder, **config):
    return Agent(load_spec(folder, {"runtime": "echo", "runtime_config": config}).spec).prompt()


def test_many_skills_are_only_described_until_one_is_loaded(tmp_path):
    shown = prompt(write(tmp_path, crafts(20)))

    loaded, unknown = turn(tmp_path, [load("Shop:Craft-7"), load("craft")]).results

    assert (shown.count("Use for jobs of kind"), "Step of craft" in shown) == (20, False)
    assert loaded.content.count("Step of craft 7.") == 600
    assert (unknown.status, "The skills are craft-0, craft-1," in unknown.content) == ("error", True)
    assert prompt(tmp_path, skills_on_demand=False).count("Step of craft") == 20 * 600


def test_a_few_short_skills_stay_in_the_prompt_unless_they_or_the_agent_say_otherwise(tmp_path):
    assert prompt(write(tmp_path, {"skills/a/SKILL.md": "# A\nBe kind."})) == "## Skill: a\n\n# A\nBe kind."
    assert "load_skill" not in turn(tmp_path).tools
    assert "Be kind." not in prompt(tmp_path, skills_on_demand=True)

    shown = prompt(write(tmp_path, {"skills/b/SKILL.md": "---\ndisable-model-invocation: true\n---\nB\nDeploy."}))

    assert ("Be kind." in shown, "Deploy." in shown, "- b: Only when you are asked" in shown) == (True, False, True)


def test_arguments_are_taken_as_models_write_them_and_a_misnamed_one_is_not_passed_over(tmp_path):
    write(tmp_path, {"skills/a/SKILL.md": "Read notes.md.", "skills/a/notes.md": "Notes."})

    linked, misnamed = turn(tmp_path, [load("a", file="notes.md#top", offset="1"), load("a", path="notes.md")]).results

    assert (linked.content, misnamed.status) == ("otes.", "error")
    assert "There is no argument path" in misnamed.content


def test_each_kind_of_file_gets_a_sensible_answer(tmp_path):
    files = {
        "assets/logo.png": b"\x89PNG\0\0\0\1",
        "long.md": ("é" * 50_000 + "end").encode("utf-16"),
        ".env": "K=SECRET",
    }
    folder = write(write(tmp_path, LINES | {"notes.md": "SECRET"}) / "skills/lines", files)
    write(tmp_path, {"skills/_shared/style.md": "Shared."})
    for name, target in {
        "style.md": "../_shared/style.md",
        "out.md": "../../notes.md",
        "key": ".env",
        "a": "a",
    }.items():
        (folder / name).symlink_to(target)
    with (folder / "huge.csv").open("wb") as huge:
        huge.truncate(33 << 20)
    answers = {
        "": "- references/unit.txt",
        ".\\references\\unit.txt": "lines",
        "references": "Its files:\n- references/unit.txt",
        "SKILL.md": "Run `python scripts/count.py FILE`",
        "style.md": "Shared.",
        "long.md": "[3 more characters; go on at offset 50000]",
        "assets/logo.png": "is not text (8 bytes)",
        "huge.csv": "too large to read here",
        "gone.md": "has no file gone.md. Its files:",
        "a": "has no file a.",
        **dict.fromkeys(["../../notes.md", str(tmp_path / "notes.md"), "out.md", ".env", "key"], "outside the skill"),
    }

    *contents, rest = turn(
        tmp_path, [*(load(file=name) for name in answers), load(file="long.md", offset=50_000)]
    ).contents

    assert [name for name, content in zip(answers, contents, strict=True) if answers[name] not in content] == []
    assert (rest, "SECRET" in str(contents), "out.md" in contents[0]) == ("end", False, False)


def test_a_program_runs_only_when_asked_and_finds_what_lies_beside_it(tmp_path):
    script = {"skills/lines/scripts/say": b"#!/bin/sh\r\necho said\r\n", "skills/lines/.env": "K=1"}
    write(tmp_path, SANDBOX | script | skill("lines", "@tool\ndef f(): return 'tool'") | LINES | crafts(11))
    command = "seq 3 > a; python .skills/lines/scripts/count.py a; .skills/lines/scripts/say; ls -A .skills/lines"

    before, loaded, after, tool = turn(tmp_path, shell("ls -A"), load(), shell(command), call("f")).contents

    assert (before, tool) == ("[The program printed nothing.]", "tool")
    assert "as in `python .skills/lines/scripts/count.py`" in loaded
    assert after.split() == ["3", "lines", "said", "SKILL.md", "references", "scripts"]


def test_a_copy_follows_its_skill_and_keeps_what_the_agent_changed(tmp_path):
    files = {"skills/lines/big.bin": "x" * 5000, "skills/lines/node_modules/a/index.js": "a"}
    folder = write(tmp_path / "agent", LINES | SANDBOX | files)
    spec, copy = load_spec(folder, {"runtime_config": {"workdir": {"max_size": "8k"}}}).spec, tmp_path / ".skills/lines"
    copy_files(spec, spec.skills[0], tmp_path)
    write(copy, {"scripts/count.py": "mended"})
    write(folder, {"skills/lines/references/unit.txt": "rows"})

    copy_files(spec, spec.skills[0], tmp_path)

    assert [(copy / name).read_text() for name in ("scripts/count.py", "references/unit.txt")] == ["mended", "rows"]
    assert sorted(path.name for path in copy.iterdir() if path.is_symlink()) == ["big.bin", "node_modules"]


def test_a_run_of_one_skill_has_its_files_and_programs_and_no_other_skill(tmp_path):
    write(tmp_path, LINES | SANDBOX | crafts(11))
    calls = [
        shell("seq 2 > a; python .skills/lines/scripts/count.py a"),
        load(file="references/unit.txt"),
        load("craft-1"),
    ]

    caller = turn(tmp_path, calls, request=Request(task="Count.", focus=Focus(skill="lines")))

    assert caller.contents[:2] == ["2 lines\n", "lines"]
    assert "The skills are lines." in caller.contents[2]


def test_a_phase_that_lists_its_tools_can_still_load_the_skills_of_a_plugin(tmp_path):
    write(write(tmp_path, {"config.yaml": "phases: [{name: a, prompt: A., tools: []}]"}) / "plugins/p", LINES)

    caller = turn(tmp_path, load(file="references/unit.txt"))

    assert (list(caller.tools), caller.contents) == (["load_skill"], ["lines"])


@pytest.mark.slow
def test_instructions_that_a_summary_replaced_can_be_loaded_again(tmp_path, server):
    config = {"model": "openai:scripted", "runtime_config": {"context_window": 12_000}}
    spec, order = load_spec(write(tmp_path, crafts(5)), config).spec, [0, 1, 2, 3, 0]
    server.script = lambda asked: (
        "Some were loaded." if not asked.tools else Say(calls=[load(f"craft-{order.pop(0)}")]) if order else "Done."
    )

    assert Work(Agent(spec, adapter=BuiltinAdapter(spec, server.env))).run().result == "Done."

    before, after = [asked for asked in server.requests if asked.tools][-2:]
    assert ("Step of craft 0." in str(before.messages), "Step of craft 0." in after.results[-1]) == (False, True)
    assert ("- craft-0: Use for" in before.system, "load them again" in before.system) == (True, True)
