import json
import subprocess
import sys
import threading
from typing import Literal

import pytest
from pydantic import BaseModel

from molecule_runtime import current_call, tool
from molecule_runtime.config import load_spec
from molecule_runtime.kernel import Failure, Ports, Reason, Request
from molecule_runtime.kernel.transcript import FileRef
from molecule_runtime.scripted import call
from tests.harness.folders import skill, turn, write


class Point(BaseModel):
    x: int


@tool(idempotent=True, timeout=5)
def move(point: Point, by: int = 1, way: Literal["left", "right"] = "right") -> int:
    """Move a point.

    Args:
        by: How far.
    """
    return point.x + (by if way == "right" else -by)


def test_a_tool_is_described_by_its_signature_and_docstring():
    assert (move.name, move.description, move.idempotent, move.timeout) == ("move", "Move a point.", True, 5)
    assert move.parameters["required"] == ["point"]
    assert move.parameters["properties"]["by"] == {"type": "integer", "default": 1, "description": "How far."}
    assert move(Point(x=1), 2) == 3


def test_arguments_are_converted_and_bad_ones_go_back_to_the_model():
    good, bad = turn([move], call("move", point={"x": "4"}), call("move", point={}, far=1)).results

    assert (good.content, bad.status) == ("5", "error")
    assert "point.x: Field required; far: Unexpected keyword argument" in bad.content


def test_a_function_that_no_model_could_call_is_refused():
    with pytest.raises(TypeError, match=r"must take \*words by name"):
        tool(lambda *words: 0)


def test_more_sync_tools_run_at_once_than_a_pool_would_allow():
    barrier = threading.Barrier(50, timeout=30)

    @tool
    def meet() -> str:
        barrier.wait()
        return f"{threading.current_thread().daemon} {current_call().idempotency_key}"

    contents = turn([meet], [call("meet")] * 50).contents

    assert len(set(contents)) == 50
    assert all(content.startswith("True ") for content in contents)


@pytest.mark.parametrize("error", [StopIteration, SystemExit, KeyboardInterrupt, ValueError])
def test_whatever_a_sync_tool_raises_is_its_result(error):
    @tool
    def fail() -> None:
        raise error

    caller = turn([fail], call("fail"))

    assert error.__name__ in caller.contents[0]
    assert caller.ending.reason is Reason.OK


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, molecule_runtime; print({'pydantic', 'yaml', 'mcp', 'httpx'} & set(sys.modules))"

    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_each_skill_imports_its_own_helpers_from_the_spec_and_not_from_disk(tmp_path):
    first = "import _helper\n@tool\ndef first(): return _helper.NAME"
    second = "@tool\nasync def second():\n    from ._helper import NAME\n    return NAME"
    write(tmp_path, skill("a", first, _helper="NAME = 'a'", csv="import csv\ncsv.reader"))
    write(tmp_path, skill("b", second, _helper="NAME = 'b'", _unused="raise SystemExit"))
    spec = load_spec(tmp_path).spec
    write(tmp_path, skill("b", "broken(", _helper="broken("))

    caller = turn(spec, call("first"), call("second"))

    assert caller.contents == ["a", "b"]
    assert caller.tools["second"].skill == "b"


def test_a_script_that_fails_on_import_is_mendable_with_file_and_line(tmp_path):
    ending = turn(write(tmp_path, skill("a", "import _helper", _helper="a = 1\nimport nonesuch"))).ending

    assert ending.reason is Reason.MENDABLE
    assert ending.detail == f"{tmp_path}/skills/a/scripts/_helper.py:2: ModuleNotFoundError: No module named 'nonesuch'"


def test_two_tools_of_one_name_are_refused(tmp_path):
    source = "@tool\ndef same(): pass"
    ending = turn(write(tmp_path, skill("a", source) | skill("b", source))).ending

    assert "The skill a already has a tool named same" in ending.detail


def test_an_agent_can_ask_how_its_run_stands():
    caller = turn([move], call("move", point={"x": 1}), call("get_run_status"))
    status = json.loads(caller.contents[1])

    assert (status["model_calls"], status["tool_calls"], status["max_steps"]) == (2, 1, 50)
    assert set(caller.tools) == {"move", "get_run_status"}


class FileStore:
    def __init__(self, **files):
        self.files, self.artifacts = files, []
        self.request = Request(task="Read.", files=[FileRef(id=name, name=name) for name in files])

    async def read(self, file_id):
        if file_id not in self.files:
            raise Failure(f"There is no file {file_id}.")
        return self.files[file_id]

    async def artifact(self, name, content, media_type, key):
        self.artifacts.append((name, content, media_type))
        return FileRef(id=key, name=name)

    def turn(self, *arguments):
        return turn(*arguments, request=self.request, ports=Ports(files=self, delivery=self))


def test_attachments_are_read_by_id_in_parts():
    store = FileStore(long=("é" * 50_000 + "end").encode("utf-16"), image=b"\x89PNG\0\0\0\1")
    calls = [{"file_id": "long"}, {"file_id": "long", "offset": 50_000}, {"file_id": "image"}, {"file_id": "other"}]

    start, end, image, other = store.turn([], [call("read_attachment", **arguments) for arguments in calls]).contents

    assert (start, end) == ("é" * 50_000 + "\n[3 more characters; go on at offset 50000]", "end")
    assert "is not text" in image
    assert "Your attachments: long" in other


def test_sync_and_async_tools_open_files_and_add_artifacts():
    @tool
    def shout() -> str:
        this = current_call()
        return this.add_artifact("loud.txt", this.read_file(this.files[0].id).upper()).name

    @tool
    async def copy() -> str:
        return (await current_call().aadd_artifact("copy", await current_call().aread_file("note"))).name

    @tool
    async def block() -> bytes:
        return current_call().read_file("note")

    store = FileStore(note=b"hi")
    contents = store.turn([shout, copy, block], call("shout"), call("copy"), call("block")).contents

    assert store.artifacts == [("loud.txt", b"HI", "text/plain"), ("copy", b"hi", "application/octet-stream")]
    assert "await current_call().aread_file" in contents[2]
