import pytest

from molecule_runtime.config import ConfigError, Files, load_spec
from tests.harness.folders import write


def named(name, text="Do it."):
    return f"---\nname: {name}\ndescription: About {name}.\n---\n{text}"


def ids(folder, **overrides):
    return [skill.id for skill in load_spec(folder, overrides).spec.skills]


@pytest.mark.parametrize(
    ("front", "description"),
    [
        ("description: Use when: a PDF is named", "Use when: a PDF is named"),
        ("description: Use when: a PDF\n  is named\ntags: [a]", "Use when: a PDF is named"),
        ("description: >-\n  Folded\n  text.\nlicense: MIT", "Folded text."),
        ("description: |\n  One\n  ---\n  two\nargument-hint: [a] [b]", "One\n---\ntwo"),
        ('description: "Says "hello" twice"', 'Says "hello" twice'),
        ("description: [TODO: say what it does]", "[TODO: say what it does]"),
        ("description: `pdf` files\n# a comment", "`pdf` files"),
        ("description:\tTabbed", "Tabbed"),
        ("description: Old\ndescription: New", "New"),
        ('description: A\nmetadata: {"openclaw": {"bins": ["a",],},}\nallowed-tools: Bash(git:*) Read', "A"),
        ("description: A\nmetadata:\n  version: 1.0\nhomepage: https://example.com\nuser-invocable: true", "A"),
    ],
)
def test_front_matter_is_read_as_people_write_it(tmp_path, front, description):
    text = f"---\nname: Another Name\n{front}\n---\nDo it.\n\n---\nTwice."
    saved = text.replace("\n", "\r\n").encode("utf-8-sig")

    spec, warnings = load_spec(write(tmp_path, {"skills/pdf/skill.md": saved}))

    assert [(s.id, s.name, s.description) for s in spec.skills] == [("pdf", "Another Name", description)]
    assert (spec.skills[0].instructions, warnings) == ("Do it.\n\n---\nTwice.", [])


def test_a_bad_skill_is_named_and_takes_no_other_with_it(tmp_path):
    files = {
        "skills/a/SKILL.md": "Caf\xe9".encode("cp1252"),
        "skills/b/SKILL.md": "---\nname: b\ntags: {a: b}\n---\nDo b.",
        "skills/c/SKILL.md": "---\ndescription: About c.\n\nDo c.",
        "skills/d/SKILL.md": "x" * (2 << 20),
    }
    (write(tmp_path, files) / "skills/e").symlink_to("gone")

    spec, warnings = load_spec(tmp_path)

    assert [(skill.id, skill.description) for skill in spec.skills] == [("b", "Do b."), ("c", "About c.")]
    causes = ["e: The skill e", "a/SKILL.md:1: The skill a", "b/SKILL.md:3: The key tags", "not closed", "1 MiB"]
    assert [cause in warning for cause, warning in zip(causes, warnings, strict=True)] == [True] * 5


@pytest.fixture
def scattered(tmp_path):
    homes = ["skills/a", "skills/office/text/b", "skills/.curated/c", ".agents/skills/d", ".claude/skills/e"]
    folder = write(tmp_path / "agent", {f"{home}/SKILL.md": named(home[-1]) for home in homes})
    write(tmp_path, {"elsewhere/f/SKILL.md": named("f"), "agent/skills/a/examples/z/SKILL.md": named("z")})
    (folder / ".claude/skills/d").symlink_to("../../.agents/skills/d")
    (folder / ".claude/skills/f").symlink_to(tmp_path / "elsewhere/f")
    return folder


def test_skills_are_found_where_their_tools_put_them(scattered):
    spec, warnings = load_spec(scattered)

    assert ([skill.id for skill in spec.skills], warnings) == (list("abcdef"), [])


def test_the_key_skills_picks_skills_or_groups_wherever_they_lie(scattered):
    assert ids(scattered, skills=["f", "office", "d"]) == ["f", "b", "d"]
    with pytest.raises(ConfigError, match="outside the configuration folder"):
        ids(scattered, skills=["../../elsewhere/f"])


def test_an_agent_with_code_of_its_own_does_not_get_the_skills_of_whoever_writes_that_code(scattered):
    assert ids(scattered, runtime="langgraph", runtime_config={"entrypoint": "graph:graph"}) == list("abc")


def test_of_two_different_skills_with_one_name_the_first_is_kept_with_a_warning(scattered):
    spec, [warning] = load_spec(write(scattered, {".codex/skills/a/SKILL.md": named("a", "Something else.")}))

    assert (spec.skills[0].instructions, "Two skills are called a" in warning) == ("Do it.", True)


@pytest.mark.parametrize("name", [".cursor/skills/g/SKILL.md", "skills/.system/g/SKILL.md", ".agents/skills/d/a.md"])
def test_a_new_skill_or_a_first_file_is_noticed(scattered, name):
    load_spec(scattered, files=(files := Files()))

    write(scattered, {name: "New."})

    assert files.changed()


def test_a_folder_may_itself_be_a_skill_or_a_collection(tmp_path):
    write(tmp_path, {"pdf-main/SKILL.md": named("pdf"), "office/docx/SKILL.md": named("docx"), "docs/a.md": ""})

    assert (ids(tmp_path / "pdf-main"), ids(tmp_path)) == (["pdf"], ["docx", "pdf-main"])


def scripts(folder, instructions="Work.", **sources):
    files = {f"skills/s/scripts/{name}.py": source for name, source in sources.items()}
    [skill] = load_spec(write(folder, {"skills/s/SKILL.md": instructions, **files})).spec.skills
    return [script.path.rpartition("/")[2][:-3] for script in skill.scripts if not script.helper]


MAIN = "\nif __name__ == '__main__':\n    print(1)"
OURS = "from molecule_runtime import tool\n@tool\ndef f(): pass"
OF_LANGCHAIN = "from langchain_core.tools import tool\n@tool\ndef f(): pass"


@pytest.mark.parametrize(
    "source",
    [
        OURS + MAIN,
        "from molecule_runtime import tool as action\n@action(timeout=1)\ndef f(): pass",
        "from molecule_runtime import *\n@tool\ndef f(): pass",
        "import molecule_runtime\n@molecule_runtime.tool\ndef f(): pass" + MAIN,
        "import molecule_runtime as m\nf = m.tool(len)\nprint('loaded')",
        "import importlib\nf = importlib.import_module('molecule_runtime').tool(len)",
        "try:\n    from molecule_runtime import tool\nexcept ImportError:\n    tool = print",
        "from molecule_runtime.kernel.tool import Tool\nf = Tool('f', '', {}, None)",
        OF_LANGCHAIN + MAIN,
        "from langchain.tools import BaseTool\nclass F(BaseTool): pass\nf = F()" + MAIN,
        "from langchain_core import tools\nf = tools.StructuredTool.from_function(len)" + MAIN,
        "from langchain_tavily import TavilySearch\nsearch = TavilySearch()",
        "from shop.tools import refund\nLIMIT = 1",
        "'The tools of our package.'\nfrom shop import refund",
        "from _base import tool\n@tool\ndef f(): pass" + MAIN,
        "from ._base import f",
        "from _base import f" + MAIN,
        "import molecule_runtime\nmake = molecule_runtime.tool\n@make\ndef f(): pass" + MAIN,
        "from langchain.tools import tool\ndef make(): return tool(len)\nf = make()" + MAIN,
        "import shop\nrefund = shop.refund",
        "import shop\n@shop.tool\ndef f(): pass",
        "import os, sys\nUP = os.path.dirname(__file__)\nsys.path.insert(0, UP)\nfrom shared import refund",
    ],
)
def test_a_tool_module_is_known_however_it_is_written(tmp_path, source):
    assert scripts(tmp_path, it=source, _base=OURS) == ["it"]


@pytest.mark.parametrize(
    "source",
    [
        "import sys\nprint(len(open(sys.argv[1]).readlines()))",
        "import lxml\ndef helper(): pass",
        "import itertools, setuptools\n# from molecule_runtime import tool\nTEXT = '@tool'",
        "from mcp.server.fastmcp import FastMCP\nmcp = FastMCP()\n@mcp.tool()\ndef f(): pass\nmcp.run()",
        "from crewai.tools import tool\n@tool\ndef f(): pass",
        "from langchain_openai import ChatOpenAI\nmodel = ChatOpenAI()" + MAIN,
        "from langchain_text_splitters import Splitter\ndef split(): return Splitter()",
        "import sys\nfrom tools import f\nprint(f(sys.argv[1]))",
        "print 'Python 2'",
        "import shop\nanswer = shop.refund(1)",
        "# coding: latin-1\nNAME = 'caf\xe9'".encode("latin-1"),
        pytest.param("DATA = '" + "x" * (2 << 20) + "'", id="large"),
        b"\0\1\2",
    ],
)
def test_a_program_is_left_alone(tmp_path, source):
    assert scripts(tmp_path, it=source, tools=OURS) == ["tools"]


@pytest.mark.parametrize("source", [OF_LANGCHAIN + MAIN, "import tools\ntools.f()"])
def test_a_program_with_tools_that_the_instructions_say_to_run_is_left_alone(tmp_path, source):
    assert scripts(tmp_path, "Run `python scripts/it.py`.", it=source, tools=OURS) == ["tools"]


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ({"it": OURS + "\ndef g(:"}, r"it\.py:4: SyntaxError"),
        ({"it": OF_LANGCHAIN + "\nreturn"}, r"it\.py:4: SyntaxError"),
        ({"it": OURS + "\nimport helper", "helper": "print 'old'"}, r"helper\.py:1: SyntaxError"),
        ({"it": (OURS + " # caf\xe9").encode("latin-1")}, r"it\.py:3: This is not UTF-8"),
    ],
)
def test_a_broken_tool_module_or_helper_is_still_reported(tmp_path, sources, cause):
    with pytest.raises(ConfigError, match=cause):
        scripts(tmp_path, **sources)


@pytest.mark.parametrize(
    ("config", "warned"),
    [
        ({}, True),
        ({"sandbox": {"enabled": True}}, False),
        ({"runtime": "codex"}, False),
        ({"runtime": "codex", "runtime_config": {"own_tools": False}}, True),
    ],
)
def test_programs_that_the_agent_cannot_run_get_a_warning(tmp_path, config, warned):
    files = {"skills/a/SKILL.md": "Run it.", "skills/a/scripts/a.sh": "ls"}
    files |= {"skills/b/SKILL.md": "Call it.", "skills/b/scripts/b.py": OURS}

    warnings = load_spec(write(tmp_path, files), config).warnings

    assert ["no way to run the programs in scripts/ of a." in warning for warning in warnings] == [True] * warned


def test_a_tool_module_may_take_its_decorator_from_its_own_package(tmp_path):
    package = "from molecule_runtime import tool as make"

    assert scripts(tmp_path, it="from . import make\n@make\ndef f(): pass", __init__=package) == ["it"]
