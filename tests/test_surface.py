"""All that the tables of docs/surface.md list is still offered. The page is the only list: to pin a name, add it there.

The code is reached through public names and the frameworks' own registries, so that it is free to move.
"""

import ast
import asyncio
import copy
import inspect
import os
import pkgutil
import re
import runpy
import subprocess
import sys
import tomllib
from inspect import Parameter
from pathlib import Path
from types import SimpleNamespace

import click
import pytest
import yaml
from celery import Celery, signals
from celery.app.utils import find_app
from click.testing import CliRunner
from django.apps import apps
from django.contrib.admindocs.views import simplify_regex
from django.core.management import get_commands
from django.urls import URLResolver, get_resolver
from pydantic import ValidationError

from delegations.tools.registry import TOOLS as PLATFORM_TOOLS  # not public, but asking over MCP would need a database
from molecule_runtime import current_call, tool
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.agent import Agent
from molecule_runtime.config import load_spec
from molecule_runtime.kernel import Request, Turn
from molecule_runtime.kernel.transcript import Call, Reply
from molecule_runtime.scripted import ScriptedModel
from molecule_runtime.spec import AgentSpec

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/surface.md").read_text()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
WRONG = [[1]]  # a value that no key takes, so a key that is read refuses it
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def rows(heading):
    """The table under a heading of the page. A cell is the list of its code spans."""
    section = PAGE.partition(f"# {heading}\n")[2].partition("\n#")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")][2:]
    assert lines, f"The page has no table under {heading}."
    return [[re.findall("`(.+?)`", cell) for cell in line.split("|")[1:-1]] for line in lines]


def listed(heading):
    """The names in the last column of a table."""
    return [name for row in rows(heading) for name in row[-1]]


def declared(text):
    """The name and signature of `name(a, b=…)`. A bare name has no signature."""
    name, bracket, rest = text.removeprefix("async ").partition("(")
    if not bracket:
        return name, None
    return name, inspect.signature(eval(f"lambda {rest[:-1].replace('…', '...')}: None"))


def breaks(pinned, present):
    """Why a call that fits the pinned signature may not fit the present one."""
    order = [p.name for p in present.parameters.values() if p.kind in POSITIONAL]
    for place, old in enumerate(pinned.parameters.values()):
        if not (new := present.parameters.get(old.name)):
            yield f"{old.name} is gone"
        elif old.kind in POSITIONAL and order[place : place + 1] != [old.name]:
            yield f"{old.name} has moved"
        elif new.kind not in (old.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"{old.name} is passed differently"
    for new in present.parameters.values():
        old = pinned.parameters.get(new.name)
        if new.default is new.empty and new.kind not in VARIADIC and not (old and old.default is old.empty):
            yield f"{new.name} is newly required"


def changes(owner, text):
    """How a module, class or object falls short of a member as the page writes it."""
    name, pinned = declared(text)
    if not hasattr(owner, name):
        return [f"{name} is gone"]
    if pinned is None:
        return []
    member = getattr(owner, name)
    present = inspect.signature(member)
    if next(iter(present.parameters), None) == "self":
        present = present.replace(parameters=list(present.parameters.values())[1:])
    found = list(breaks(pinned, present))
    if inspect.iscoroutinefunction(member) != text.startswith("async "):
        found.append("it has changed between sync and async")
    return [f"{name}: {change}" for change in found]


def script(name):
    return pkgutil.resolve_name(PROJECT["project"]["scripts"][name])


def routes(resolver, prefix="/"):
    for entry in resolver.url_patterns:
        path = prefix + re.sub("<.+?>", ":", simplify_regex(f"/{entry.pattern}")[1:])
        if isinstance(entry, URLResolver):
            yield from routes(entry, path)
        elif view := getattr(entry.callback, "view_class", None):
            allowed = entry.callback.view_initkwargs.get("http_method_names", view.http_method_names)
            yield from ((method.upper(), path) for method in allowed if hasattr(view, method))
        else:
            yield "GET", path


@pytest.fixture(scope="module")
def celery_app():
    app = find_app("molecule")  # as `celery -A molecule` does
    app.loader.import_default_modules()
    return app


@pytest.fixture(scope="module")
def live():
    """The objects that a turn hands to its adapter, its tools and its caller, by the page's names for them."""
    seen = {}

    @tool
    async def look() -> str:
        """Look around."""
        seen["current_call()"] = current_call()
        return ""

    class Looking(Adapter):
        async def run(self, run):
            seen.update(run=run, tools=await run.tools())
            reply = await run.reply(Reply(calls=[Call(id="1", name="look")]))
            await run.call_tools(reply.calls)
            return "done"

    skills = [{"id": "a", "name": "a", "instructions": "Work.", "by_request": True}]
    spec = AgentSpec(sandbox={"enabled": True}, runtime_config={"workdir": {}}, skills=skills)
    request = Request(task="Look.", files=[{"id": "1", "name": "a.txt"}])
    turn = Turn(Agent(spec, adapter=Looking(spec), tools=[look]), request)
    ending = asyncio.run(turn.run())
    assert ending.result == "done", ending
    return seen | {
        "turn": turn,
        "ending": ending,
        "ending.reason": ending.reason,
        "tool": seen["tools"]["look"],
        "file": seen["current_call()"].files[0],
        "model": ScriptedModel(),
    }


def test_every_route_takes_its_methods():
    pinned = {
        (method, re.sub(r":\w+", ":", re.sub("^W", "/workspaces/:id", path)))
        for methods, paths in rows("HTTP routes")
        for method in methods
        for path in paths
    }
    assert pinned - set(routes(get_resolver())) == set()


def test_every_command_takes_its_arguments_and_flags():
    for (usage,), flags in rows("Commands"):
        program, *words = usage.split()
        command = script(program)
        for word in filter(str.islower, words):
            command = command.get_command(click.Context(command), word)
            assert command, f"{usage} is gone"
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        options = [p for p in command.params if isinstance(p, click.Option)]
        pinned = [word for word in words if word.isupper()]
        offered = {flag + ("" if p.is_flag else " …") for p in options for flag in p.opts}
        required = [p for p in options if p.required and not p.envvar] + [
            p for p in arguments[len(pinned) :] if p.required
        ]
        assert [p.human_readable_name for p in arguments[: len(pinned)]] == pinned, usage
        assert set(flags) - offered == set(), usage
        assert required == [], usage


def test_the_standalone_runtime_reads_its_variables_and_requires_only_a_workspace():
    options = script("molecule-runtime").params
    assert set(listed("Variables of the standalone runtime")) - {option.envvar for option in options} == set()
    assert {option.envvar for option in options if option.required} <= {"WORKSPACE_ID"}


def test_every_management_command_is_found():
    assert set(listed("Management commands")) - set(get_commands()) == set()


def test_the_settings_read_every_variable(monkeypatch):
    read = set()

    class Watched(dict):
        def get(self, name, default=None):
            read.add(name)
            return super().get(name, default)

        def __getitem__(self, name):
            read.add(name)
            return super().__getitem__(name)

    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", Watched(os.environ))
        runpy.run_path(inspect.getfile(pkgutil.resolve_name("molecule.settings")))
    assert set(listed("Settings")) - read == set()


def test_the_source_spells_every_name_that_is_read_on_demand():
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    source = "".join(path.read_text() for package in packages for path in (ROOT / package).rglob("*.py"))
    assert set(listed("Names that are read on demand")) - set(re.findall(r'"([\w/]+)"', source)) == set()


# The least that is valid, with one of everything that has keys of its own.
SAMPLES = {
    "config.yaml": {
        "phases": [{"name": "one", "prompt": "Go."}],
        "palette": [{"agent": "other"}],
        "mcp_servers": {"NAME": {"command": "true"}},
        "sandbox": {},
        "env": {},
        "runtime_config": {"workdir": {}},
    },
    "org.yaml": {
        "defaults": {},
        "required_env": [{"any_of": ["KEY"]}],
        "global_memories": [{"content": "A fact."}],
        "workspaces": [{"name": "one", "schedules": [{"name": "daily", "cron_expr": "@daily", "prompt": "Go."}]}],
    },
    "plugins/NAME/plugin.yaml": {},
}


@pytest.mark.parametrize("file", SAMPLES)
def test_an_import_reads_every_key(file, tmp_path):
    path = tmp_path / "agent" / file
    path.parent.mkdir(parents=True)
    (tmp_path / "agent/config.yaml").touch()

    def check(document):
        path.write_text(f"---\n{yaml.safe_dump(document)}...\n")
        arguments = ["import", str(tmp_path / "agent"), "--check", "--data-dir", str(tmp_path / "no-stack")]
        return CliRunner().invoke(script("molecule"), arguments, catch_exceptions=False)

    def is_read(place, key):
        document = part = copy.deepcopy(SAMPLES[file])
        for step in re.findall(r"\w+|\[]", place):
            part = part[0 if step == "[]" else step]
        part[key] = WRONG
        result = check(document)
        return result.exit_code == 1 and re.search(rf"\b{key}(\.\w+)*: ", result.output)

    assert (valid := check(SAMPLES[file])).exit_code == 0, valid.output
    keys = [("".join(place), key) for place, keys in rows(f"Keys of {Path(file).name}") for key in keys]
    assert [(place, key) for place, key in keys if not is_read(place, key)] == []


def test_a_skill_reads_every_key(tmp_path):
    def skills(front):
        (tmp_path / "SKILL.md").write_text(f"---\n{front}\n---\nWork.")
        return load_spec(tmp_path).spec.skills

    keys = [key for _, keys in rows("Keys of SKILL.md") for key in keys]
    assert [key for key in keys if skills(f"{key}: other") == skills("")] == []


def test_a_runtime_reads_every_key_of_its_runtime_config():
    def problems(runtime, key):
        try:
            spec = AgentSpec(runtime=runtime, runtime_config={key: WRONG})
        except ValidationError as error:
            return str(error)
        return " ".join(Agent(spec).adapter.preflight(spec, {}))

    keys = [(runtime, key) for runtimes, keys in rows("Keys of runtime_config") for runtime in runtimes for key in keys]
    assert [(runtime, key) for runtime, key in keys if f"runtime_config.{key}" not in problems(runtime, key)] == []


def test_every_runtime_has_an_adapter():
    for runtime in listed("Runtimes"):
        assert isinstance(Agent(AgentSpec(runtime=runtime)).adapter, Adapter)


def test_every_celery_task_takes_its_arguments(celery_app):
    tasks = SimpleNamespace(**{name: task.run for name, task in celery_app.tasks.items()})
    assert [change for text in listed("Celery tasks") for change in changes(tasks, text)] == []


def test_a_worker_consumes_every_queue(celery_app):
    with Celery(set_as_current=False, fixups=[]) as app:
        app.conf.task_default_queue = celery_app.conf.task_default_queue
        signals.celeryd_init.send(sender="worker", instance=SimpleNamespace(app=app), conf=app.conf, options={})
        assert set(listed("Celery queues")) - set(app.amqp.queues.consume_from) == set()


def test_a_package_adds_a_runtime_through_its_entry_point(tmp_path):
    (group,) = listed("Entry points")
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[{group}]\nmine = __main__:Mine\n")
    program = f"""
import sys
sys.path.append({str(tmp_path)!r})
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.agent import Agent
from molecule_runtime.spec import AgentSpec

class Mine(Adapter):
    async def run(self, run): ...

Agent(AgentSpec(runtime="mine"))
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)  # a process looks for entry points only once


def test_every_built_in_tool_takes_its_arguments(live):
    tools = live["tools"] | {name: each.offered for name, each in PLATFORM_TOOLS.items()}
    for name, pinned in map(declared, listed("Built-in tools")):
        schema = tools[name].parameters
        required = {p.name for p in pinned.parameters.values() if p.default is p.empty}
        assert set(pinned.parameters) - set(schema["properties"]) == set(), name
        assert set(schema.get("required", ())) - required == set(), name


def test_every_table_keeps_its_name():
    assert set(listed("Tables")) - {model._meta.db_table for model in apps.get_models()} == set()


@pytest.mark.parametrize("heading", ["Modules", "Members of classes"])
def test_every_python_name_keeps_its_path_and_signature(heading):
    members = [(path, text) for (path,), texts in rows(heading) for text in texts]
    assert [f"{path}.{c}" for path, text in members for c in changes(pkgutil.resolve_name(path), text)] == []


def test_the_objects_of_a_turn_keep_their_members(live):
    members = [(name, text) for (name,), texts in rows("Members of objects") for text in texts]
    assert [f"{name}.{change}" for name, text in members for change in changes(live[name], text)] == []


def test_the_page_lists_all_that_the_docs_and_examples_import():
    pinned = {f"{module}.{declared(text)[0]}" for (module,), texts in rows("Modules") for text in texts}
    pinned |= {module for (module,), _ in rows("Modules")}
    files = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.py")]
    lines = [line for file in files for line in re.findall(r"(?m)^from molecule\S* import [\w, ]+$", file.read_text())]
    used = {f"{node.module}.{alias.name}" for node in ast.parse("\n".join(lines)).body for alias in node.names}
    assert used - pinned == set()


@pytest.mark.parametrize(
    ("present", "fits"),
    [
        ("f(a, b=…, *, c=…)", True),
        ("f(a=…, b=…, c=…, d=…, **more)", True),
        ("f(a, *, c=…)", False),
        ("f(a, b=…, *, d=…)", False),
        ("f(b, a=…, *, c=…)", False),
        ("f(a, d=…, b=…, *, c=…)", False),
        ("f(a, *, b=…, c=…)", False),
        ("f(a, /, b=…, *, c=…)", False),
        ("f(a, b, *, c=…)", False),
        ("f(a, b=…, *, c=…, d)", False),
    ],
)
def test_a_signature_may_only_grow(present, fits):
    assert any(breaks(declared("f(a, b=…, *, c=…)")[1], declared(present)[1])) != fits
