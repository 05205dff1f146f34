"""Recognising a project that has no manifest, by reading its modules."""

import textwrap

import pytest

from molecule_runtime.adapters.frameworks.sdks.scripts import _Loader
from molecule_runtime.config import ConfigError, load_spec

SDK = "from agents import Agent, Runner, function_tool, handoff, input_guardrail\n"
PYDANTIC = "from pydantic_ai import Agent\n"
GRAPH = "from langgraph.graph import StateGraph\nbuilder = StateGraph(dict)\ngraph = builder.compile()\n"
TWO = SDK + "poet = Agent(name='Poet')\ncritic = Agent(name='Critic')\n"
GUARD = """
judge = Agent(name="Judge")

@input_guardrail
async def on_topic(ctx, agent, text):
    return await Runner.run(judge, text)
"""


@pytest.fixture
def read(tmp_path):
    def read(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_spec(tmp_path)

    return read


@pytest.mark.parametrize(
    ("files", "runtime", "entrypoint"),
    [
        ({"agent.py": PYDANTIC + "bot: Agent = Agent()\nraise SystemExit"}, "pydantic-ai", "agent:bot"),
        ({"src/shop/__init__.py": "import pydantic_ai as ai\nbot = ai.Agent[int, str]()"}, "pydantic-ai", "shop:bot"),
        ({"a.py": PYDANTIC + "def build(model):\n bot = Agent(model)\n return bot"}, "pydantic-ai", "a:build"),
        ({"a.py": PYDANTIC + "def build(n):\n return Agent()\nbot = build(1)"}, "pydantic-ai", "a:bot"),
        (
            {"a.py": PYDANTIC + "a = Agent()\nb = Agent()\n@a.tool\nasync def ask(ctx):\n await b.run('')"},
            "pydantic-ai",
            "a:a",
        ),
        (
            {"a.py": TWO + "desk = Agent(handoffs=[poet], tools=[critic.as_tool()])\npoet.handoffs.append(desk)"},
            "openai-agents",
            "a:desk",
        ),
        ({"a.py": TWO + "critic.handoffs = [handoff(poet)]"}, "openai-agents", "a:critic"),
        (
            {
                "t/a.py": TWO,
                "main.py": SDK + "from t import a\ndef main():\n now = a.critic\n Runner.run(starting_agent=now)",
            },
            "openai-agents",
            "t.a:critic",
        ),
        ({"a.py": SDK + GUARD + "desk = Agent(input_guardrails=[on_topic])"}, "openai-agents", "a:desk"),
        (
            {"a.py": SDK + GUARD + "def main():\n desk = Agent()\n Runner.run_sync(desk, '')"},
            "openai-agents",
            "a:main.desk",
        ),
        (
            {
                "a.py": PYDANTIC + "a = Agent()",
                "examples/b.py": TWO,
                "tests/c.py": TWO,
                "env/pyvenv.cfg": "",
                "env/d.py": TWO,
            },
            "pydantic-ai",
            "a:a",
        ),
        ({"a.py": "from agents import *\nfrom tools import *\na = Agent()"}, "openai-agents", "a:a"),
        (
            {"a.py": PYDANTIC + "def make():\n def ask(): b.run_sync('')\n return Agent(tools=[ask])\na = make()"},
            "pydantic-ai",
            "a:a",
        ),
        ({"a.py": GRAPH + PYDANTIC + "a = Agent()\ndef ask(): a.run()\nbuilder.add_node(ask)"}, "langgraph", "a:graph"),
        ({"graph.py": GRAPH}, "langgraph", "graph:graph"),
        ({"a.py": PYDANTIC + "a = Agent()", "config.yaml": "runtime: pydantic-ai"}, "pydantic-ai", "a:a"),
        ({"a.py": "", "config.yaml": "runtime: openai-agents"}, "openai-agents", ""),
        ({"graph.py": GRAPH, "config.yaml": "runtime: langgraph"}, "langgraph", ""),
        ({"a.py": TWO, "config.yaml": "system_prompt: Ours"}, "builtin", ""),
        ({"agents/poet.py": "from agents import Agent\npoet = Agent()"}, "openai-agents", "poet:poet"),
        ({"a.py": PYDANTIC + "a = Agent()", "b.py": "def f(): return 1" + " + 1" * 600}, "pydantic-ai", "a:a"),
        ({"agents.py": "class Agent: ...", "a.py": "from agents import Agent\na = Agent()"}, "builtin", ""),
    ],
)
def test_the_agent_that_takes_the_messages_is_found(read, files, runtime, entrypoint):
    spec = read(files).spec
    assert (spec.runtime, spec.runtime_config.entrypoint) == (runtime, entrypoint)


def test_a_script_in_a_folder_imports_its_neighbours(read):
    files = {"my-app/bot/main.py": PYDANTIC + "import tools\nbot = Agent()", "my-app/bot/tools.py": ""}
    config = read(files).spec.runtime_config
    assert (config.entrypoint, config.python_path) == ("main:bot", ["my-app/bot", "my-app"])


def test_where_it_is_unclear_the_error_shows_a_config_that_settles_it(read):
    with pytest.raises(ConfigError, match="a:poet, a:critic") as error:
        read({"a.py": TWO + "def main():\n Runner.run(poet, context={'a': \"it's\"})\n Runner.run(critic)"})

    config = textwrap.dedent(str(error.value).partition("\n")[2])
    settled = read({"config.yaml": config}).spec.runtime_config
    assert (settled.entrypoint, settled.context) == ("a:poet", "a:{'a': \"it's\"}")


@pytest.mark.parametrize("name", ["__main__.py", "my agent.py"])
def test_a_file_that_no_import_reaches_is_refused(read, name):
    with pytest.raises(ConfigError, match="Rename it"):
        read({name: PYDANTIC + "bot = Agent()"})


@pytest.mark.parametrize("constant", ["'user:ada'", "b'\\xff'"])
def test_a_constant_that_would_be_misread_is_kept_as_an_expression(read, constant):
    spec = read({"a.py": PYDANTIC + f"bot = Agent()\ndef main(): bot.run(deps={constant})"}).spec
    assert spec.runtime_config.deps == f"a:({constant})"


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        (SDK + GUARD + "class App:\n def __init__(self):\n  self.bot = Agent()", r"a\.py:10: .*cannot be imported"),
        (SDK + "def main():\n bot = Agent(input())\n Runner.run_sync(bot, '')", r"a\.py:3: .*what a person types"),
        (PYDANTIC + "bot = Agent()" + ".clone()" * 400, "nested too deeply"),
        (
            PYDANTIC + f"a = Agent()\ndef main(): a.run(deps=dict(api_key='{'k1' * 12}'))",
            r"a\.py:3: .*Make it a secret",
        ),
        (GRAPH + "graph.invoke({})", r"a\.py:4: .*__main__"),
        (PYDANTIC + "bot = Agent(", r"a\.py:2: Python cannot read"),
        ((PYDANTIC + "bot = Agent()").encode("utf-16"), "not UTF-8"),
    ],
)
def test_what_cannot_run_is_named_with_its_line(read, source, problem):
    with pytest.raises(ConfigError, match=problem):
        read({"a.py": source})


def test_an_argument_may_use_what_a_star_imports(read):
    script = "from agents import *\nbot = Agent()\ndef main(): Runner.run(bot, run_config=RunConfig('own'))"
    assert read({"a.py": script}).spec.runtime_config.run_config == "a:RunConfig('own')"


def test_a_variable_that_only_the_script_sets_gets_a_warning(read):
    script = "bot = Agent()\ndef find(n): return rows[n]\nif __name__ == '__main__':\n n, rows = 1, []"
    [warning] = read({"a.py": PYDANTIC + script}).warnings
    assert "a.py:3: This will fail, since `rows` is set only under" in warning


def test_a_module_is_read_as_windows_saves_it(read):
    source = (PYDANTIC + "# Café\nbot = Agent()\n").replace("\n", "\r\n").encode("utf-8-sig")
    assert read({"a.py": source}).spec.runtime_config.entrypoint == "a:bot"


def test_the_arguments_of_the_script_s_run_are_kept_where_they_can_be_made_without_it(read):
    script = """
from team import Trip, desk

async def main(hooks):
    async with Client() as client:
        trip = Trip(client, name="Ada")
        await Runner.run(desk, input(), context=trip, max_turns=30, hooks=hooks, session=session)
"""
    spec, warnings = read({"team.py": SDK + "desk = Agent()", "main.py": SDK + "from http import Client" + script})

    expected = {"context": "main:Trip(Client(), name='Ada')", "max_turns": 30, "follow_up": "entrypoint"}
    assert spec.runtime_config.model_extra == expected
    assert sum("Only the script can make this hooks" in warning for warning in warnings) == 1


@pytest.mark.parametrize(
    ("module", "file", "dots"), [("a", "a.py", "."), ("p.a", "p/a.py", ".."), ("p", "__init__.py", "..")]
)
def test_a_folder_that_is_itself_a_package_keeps_its_relative_imports(tmp_path, module, file, dots):
    (path := tmp_path / file).parent.mkdir(exist_ok=True)
    path.write_text(f"from {dots}textwrap import dedent\nfrom {dots} import textwrap")
    exec(_Loader(module, str(path)).get_code(module), names := {})
    assert (names["dedent"], names["textwrap"]) == (textwrap.dedent, textwrap)


def test_a_script_with_no_guard_is_imported_without_its_run(read, tmp_path, monkeypatch):
    script = """
def Agent(name): return name
def demo(): first.run("Hello.")
first = Agent("first")
result = demo()
print(result.output)
while True: input()
second = Agent("second")
def main():
    with open(__file__) as file:
        third = Agent(f"third, closed: {file.close() or file.closed}")
        third.run("Hello.")
    raise SystemExit
"""
    [warning] = read({"a.py": PYDANTIC + "bot = Agent()\nprint(bot.run_sync(''))"}).warnings
    assert "a.py:3: This runs an agent when the module is imported" in warning

    (path := tmp_path / "b.py").write_text(script)
    monkeypatch.setattr(_Loader, "wanted", {"main.third"})
    exec(_Loader("b", str(path)).get_code("b"), names := {"__file__": path})
    assert (names["first"], names["second"], names["main"].third()) == ("first", "second", "third, closed: True")
