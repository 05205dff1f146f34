"""Agent code can use `multiprocessing` with each start method."""

import json

import psutil
import pytest

from molecule_runtime.kernel.ending import Reason, Stop
from tests.harness import alive, wait_until

METHODS = pytest.mark.parametrize("method", ["fork", "spawn", pytest.param("forkserver", marks=pytest.mark.slow)])
HELPER = """
from dataclasses import dataclass

@dataclass
class Square:
    area: int
"""
SCRIPT = '''
import multiprocessing, time
from concurrent.futures import ProcessPoolExecutor
from molecule_runtime import tool
from _shapes import Square

def square(n):
    return Square(n * n)

@tool
def double(n: int) -> int:
    """A tool is a function too, and its source may hold any text: é."""
    return 2 * n

def linger(ready):
    ready.set()
    time.sleep(120)

@tool
def crunch(method: str) -> list:
    """Use each kind of process, and leave one running."""
    context = multiprocessing.get_context(method)
    context.Process(target=linger, args=[ready := context.Event()]).start()
    with context.Pool(1) as pool, ProcessPoolExecutor(1, context) as executor:
        return [pool.apply(square, [3]) == Square(9), executor.submit(double, 4).result(20), ready.wait(20)]
'''
ADAPTER = """
import multiprocessing
from molecule_runtime.adapters import base

def square(n):
    return n * n

class Adapter(base.Adapter):
    async def run(self, run):
        with multiprocessing.get_context(run.task.split()[-1]).Pool(1) as pool:
            return str(pool.apply_async(square, [3]).get(20))
"""


@METHODS
def test_a_tool_hands_its_scripts_code_to_processes_that_die_with_the_runner(start, method):
    scripts = [{"path": "/gone/my-tools.py", "source": SCRIPT}, {"path": "/gone/_shapes.py", "source": HELPER}]
    code = f"""
    crunch = next(tool for tool in await run.agent.tools() if tool.name == 'crunch')
    await run.event('done', pids=[os.getpid()], result=await crunch.invoke({json.dumps({"method": method})}))
    await asyncio.sleep(120)
    """
    turn = start(code, spec={"skills": [{"id": "own", "name": "own", "scripts": scripts}]})
    children = psutil.Process(turn.pids[0]).children(recursive=True)
    assert turn.events[0]["result"] == [True, 8, True]
    assert children

    turn.stop = Stop(Reason.CANCELLED)
    turn.ending()
    wait_until(lambda: not any(map(alive, children)))


@METHODS
def test_an_adapter_module_does_too_and_its_folder_is_left_as_it_was(start, tmp_path, method):
    (tmp_path / "own.py").write_text(ADAPTER)
    assert start(method, adapter_module="own", spec={"config_path": str(tmp_path)}).ending().result == "9"
    assert [path.name for path in tmp_path.iterdir()] == ["own.py"]
