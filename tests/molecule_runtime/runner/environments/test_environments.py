"""Turns in environments that the real uv builds, from packages that the tests make."""

import hashlib
import os
import time
from importlib import metadata

import psutil
import pytest

import molecule_runtime
from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.runner.environments import store
from tests.harness import alive, wait_until
from tests.harness.folders import write
from tests.harness.packages import Index, source_package, wheel

FRUIT = "load('fruit').VERSION"
slow = pytest.mark.slow


def news(host):
    return " ".join(event.get("why", "") for event in host.events)


def attempts(tmp_path):
    return list(tmp_path.glob("cache/environments/*/venv-*"))


def building(tmp_path):
    """The processes of this test's builds."""
    found = []
    for process in psutil.Process().children(recursive=True):
        try:
            found += [process] if f"{tmp_path}/cache" in " ".join(process.cmdline()) else []
        except psutil.Error:
            continue
    return found


def test_an_agents_pins_win_and_it_still_finds_the_workers_packages(index, agent, start, ask):
    index.add("rich", "0.1", "django>=5")
    index.add("shared", "1", files={"google/ours.py": "VERSION = 'ours'"})
    folder = agent("fruit==1\nrich==0.1\nshared\npytest\nmolecule-platform>=9")
    first = start(folder, f"{FRUIT}, load('rich').VERSION, importlib.metadata.version('rich')")
    assert first.ending().result == "('1', '0.1', '0.1')"
    assert "Building" in news(first)
    assert "Installed 3 packages" in news(first)

    index.status = 500
    assert ask(folder, "importlib.metadata.version('django')") == metadata.version("django")
    assert ask(folder, "load('google.ours').VERSION, bool(load('google.protobuf'))") == "('ours', True)"
    assert ask(folder, "load('molecule_runtime').__file__") == molecule_runtime.__file__
    assert ask(folder, "sh('fruit-version; python -c \"import rich; rich.main()\"')") == "1\n0.1"
    assert ask(folder, "sh('head -2 $(command -v pytest)').count(sys.prefix)") == "1"
    assert ask(folder, "[name for name in os.environ if name.startswith(('UV_', 'PIP_'))]") == "[]"


@slow
def test_racing_turns_build_once_and_agents_with_conflicting_pins_run_side_by_side(index, agent, start, tmp_path):
    index.open.clear()
    same = [start(agent(text), FRUIT) for text in ("basket\nfruit==1", "fruit==1  # pinned\r\nbasket\r\n")]
    other = start(agent("fruit==2"), FRUIT)
    wait_until(lambda: all(map(news, same)))
    index.open.set()
    assert [host.ending().result for host in (*same, other)] == ["1", "1", "2"]
    assert sorted(news(host).split()[0] for host in same) == ["Building", "Waiting"]
    assert len(attempts(tmp_path)) == 2


def test_a_failed_build_is_mendable_with_uvs_message(agent, start, tmp_path):
    ending = start(agent("fruit==3")).ending()
    assert (ending.reason, ending.cause.local) == (Reason.MENDABLE, True)
    assert "there is no version of fruit==3" in ending.detail
    assert "own_packages" in ending.detail
    assert not attempts(tmp_path)


@slow
@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"requirements.txt": "fruit=1"}, "fruit=1"),
        ({"requirements.txt": "fruit\n--frobnicate"}, "the line `--frobnicate`"),
        ({"requirements.txt": "-r gone.txt"}, "gone.txt: There is no such file"),
        ({"requirements.txt": f"fruit==1 --hash=sha256:{'0' * 64}"}, "Hash mismatch"),
        ({"pyproject.toml": "[project]\ndependencies = ['fruit']\nrequires-python = '>=4'"}, "asks for Python >=4"),
    ],
)
def test_a_mistake_in_the_files_is_named(agent, start, files, cause):
    ending = start(agent(files=files)).ending()
    assert ending.reason is Reason.MENDABLE
    assert cause in ending.detail


@slow
def test_an_index_that_is_down_is_a_passing_fault_and_one_that_refuses_is_not(index, agent, start, monkeypatch):
    folder, index.status = agent("fruit"), 503
    assert start(folder).ending().reason is Reason.UNAVAILABLE

    index.status, index.credentials = 0, "ann:right-password"
    monkeypatch.setenv("UV_DEFAULT_INDEX", index.url.replace("//", "//ann:wrong-password@"))
    refused = start(folder).ending()
    assert refused.reason is Reason.MENDABLE
    assert "401" in refused.detail

    index.close()
    unreachable = start(folder).ending()
    assert unreachable.reason is Reason.UNAVAILABLE
    assert "wrong-password" not in refused.detail + unreachable.detail


@slow
def test_pips_configuration_names_the_index_and_a_folders_own_wins(index, agent, start, ask, tmp_path, monkeypatch):
    index.credentials = "ann:right-password"
    url = index.url.replace("//", f"//{index.credentials}@")
    write(tmp_path / "home", {".config/pip/pip.conf": f"[global]\nindex-url = {url}"})
    for name in ("UV_DEFAULT_INDEX", "PIP_CONFIG_FILE"):
        monkeypatch.delenv(name)
    assert ask(agent("-i https://pypi.org/simple\nfruit"), FRUIT) == "2"

    private = Index(tmp_path / "private")
    private.add("fruit", "7")
    private.credentials = "bob:a-token"
    folder = agent(f"--index-url {private.url.replace('//', '//bob:${TOKEN}@')}\nfruit")
    assert ask(folder, FRUIT, secrets={"TOKEN": "a-token"}) == "7"
    assert start(folder).ending().reason is Reason.MENDABLE  # without the secret, it does not get those packages
    private.close()


@slow
def test_local_packages_are_built_from_a_copy_and_again_when_they_change(index, agent, ask, tmp_path):
    folder = agent()
    source_package(folder, "itself", requires=["fruit<2"])
    library = source_package(tmp_path / "a library", "library")
    wheel(folder / "wheels", "found", "3")
    digest = hashlib.sha256(wheel(folder / "vendor", "given", "4").read_bytes()).hexdigest()
    lines = ["-e .", "../a library", "-f wheels", "found", "absent; python_version < '3'"]
    lines += [f"vendor\\given-4-py3-none-any.whl \\\r\n  --hash=sha256:{digest}", "--require-hashes"]
    write(folder, {"requirements.txt": "\r\n".join(lines).encode("utf-16")})
    before = sorted([*folder.rglob("*"), *library.rglob("*")])
    versions = "[load(name).VERSION for name in ('itself', 'fruit', 'library', 'found', 'given')]"
    assert ask(folder, versions) == "['1', '1', '1', '3', '4']"
    assert sorted([*folder.rglob("*"), *library.rglob("*")]) == before

    write(library, {"module.py": "VERSION = 'edited'"})
    assert ask(folder, "load('library').VERSION") == "edited"


@slow
def test_a_project_is_installed_by_its_sources_and_its_lock(index, agent, ask):
    project = """
        [project]
        name = "mine"
        version = "1"
        requires-python = ">=3.11"
        dependencies = ["basket", "library", "molecule-platform"]
        [tool.uv.sources]
        library = { path = "lib", editable = true }
    """
    lock = f'[[package]]\nname = "fruit"\nversion = "1"\nsource = {{ registry = "{index.url}" }}\n'
    folder = agent(files={"pyproject.toml": project, "uv.lock": lock})
    source_package(folder / "lib", "library")
    assert ask(folder, f"{FRUIT}, load('library').VERSION") == "('1', '1')"

    outgrown = {"pyproject.toml": '[tool.poetry.dependencies]\npython = "^3.11"\nfruit = "^2"', "poetry.lock": lock}
    assert ask(agent(files=outgrown), FRUIT) == "2"


@slow
def test_a_pin_that_the_runner_cannot_live_with_is_named_and_a_command_can_have_it(index, agent, start, ask):
    index.add("pydantic", "1.10")
    ending = start(agent("pydantic<2")).ending()
    assert ending.reason is Reason.MENDABLE
    assert "No runner can run on them" in ending.detail
    assert "pydantic<2" in ending.detail

    config = "runtime: command\nruntime_config: {command: python, args: [-c, import pydantic; pydantic.main()]}"
    assert ask(agent("pydantic<2", {"config.yaml": config})) == "1.10"


@slow
def test_a_pin_that_only_upsets_the_resolver_wins(index, agent, start):
    index.add("docstring_parser", "0.1", files={"docstring_parser.py": "def __getattr__(name): return '0.1'"})
    host = start(agent("docstring-parser==0.1"), "load('docstring_parser').VERSION")
    assert host.ending().result == "0.1"
    assert "The agent's versions are used" in news(host)


@slow
def test_a_build_that_is_cancelled_killed_or_too_slow_is_never_used(index, agent, start, ask, tmp_path, monkeypatch):
    folder = agent("fruit")
    index.open.clear()

    def held():
        index.asked.clear()
        host = start(folder)
        wait_until(lambda: index.asked)
        return host, building(tmp_path)

    host, processes = held()
    host.stop = Stop(Reason.CANCELLED, "by a person")
    assert (host.ending().reason, host.ending().detail) == (Reason.CANCELLED, "by a person")
    assert len(processes) >= 2
    wait_until(lambda: not any(map(alive, processes)))

    host, processes = held()
    next(process for process in processes if process.name() == "uv").kill()
    assert host.ending().reason is Reason.UNAVAILABLE

    with monkeypatch.context() as patch:
        patch.setenv("MOLECULE_BUILD_TIMEOUT_S", "0.2")
        assert "It took more than 0.2s" in start(folder).ending().detail

    assert not attempts(tmp_path)
    index.open.set()
    # At its ceiling the build is finished, and the turn then yields without blame.
    assert start(folder, stop=Stop(Reason.CEILING)).ending().reason is Reason.CHECKPOINT
    index.status = 500
    assert ask(folder, FRUIT) == "2"


@slow
def test_an_environment_that_is_long_unused_is_removed_unless_a_turn_is_in_it(agent, start, ask, tmp_path):
    folder, flag = agent("fruit"), tmp_path / "go"
    ask(folder)
    [environment] = [attempt.parent for attempt in attempts(tmp_path)]
    store.prune()
    assert environment.exists()

    long_ago = (time.time() - store.KEEP_S - 1,) * 2
    os.utime(environment, long_ago)
    host = start(folder, f"any(time.sleep(0.01) or os.path.exists({str(flag)!r}) for _ in range(9999))")
    wait_until(lambda: environment.stat().st_mtime > long_ago[0] + 1)
    os.utime(environment, long_ago)
    store.prune()
    assert environment.exists()
    flag.touch()
    assert host.ending().result == "True"

    store.prune()
    assert not list(environment.parent.iterdir())
    assert ask(folder, FRUIT) == "2"


@slow
def test_run_code_and_mcp_servers_see_the_environment(agent, ask):
    server = """
        import fruit, json, sys
        for line in sys.stdin:
            if "id" in (request := json.loads(line)):
                tool = {"name": f"fruit{fruit.VERSION}", "inputSchema": {"type": "object"}}
                result = {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "tools": [tool]}
                result["serverInfo"] = {"name": "shop", "version": "1"}
                print(json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}), flush=True)
    """
    adapter = """
        from molecule_runtime.adapters import base
        from molecule_runtime.kernel.transcript import Call, Reply

        class Adapter(base.Adapter):
            async def run(self, run):
                reply = await run.reply(Reply(calls=[Call(id="", name="run_code", arguments=run.task)]))
                return " ".join([(await run.call_tools(reply.calls))[0].content, *await run.tools()])
    """
    config = """
        runtime: echo
        runtime_config: {adapter_module: evaluates}
        sandbox: {enabled: true}
        mcp_servers: {shop: {command: python, args: [server.py]}}
    """
    folder = agent("fruit==1", {"config.yaml": config, "evaluates.py": adapter, "server.py": server})
    answer = ask(folder, '{"code": "import fruit; fruit.main()"}')
    assert answer.startswith("1\n")
    assert "fruit1" in answer


@slow
def test_a_package_can_bring_the_runtime(index, agent, ask):
    points = "[molecule.adapters]\nbrought = molecule_runtime.adapters.echo:EchoAdapter"
    index.add("brings", "1", "molecule-platform", files={"brings-1.dist-info/entry_points.txt": points})
    assert "hello" in ask(agent("brings", {"config.yaml": "runtime: brought"}), "hello")
