import pytest

from molecule_runtime.conformance.suite import OnBench, answered
from molecule_runtime.scripted import Say, call
from molecule_runtime.workdir import cwd

TOOLS = '''
import asyncio, subprocess, threading
from concurrent.futures import ThreadPoolExecutor

POOL = ThreadPoolExecutor(1)

@tool
def blocking(text: str) -> str:
    """Write."""
    note(text)
    pathlib.Path(f"sync-{text}").touch()
    subprocess.run(["touch", f"child-{text}"], check=True)
    POOL.submit(pathlib.Path(f"pool-{text}").touch).result()
    return str(os.getpid())

@tool
async def awaiting(text: str) -> str:
    """Write."""
    await asyncio.to_thread(note, text)
    pathlib.Path(f"async-{text}").touch()
    await asyncio.to_thread(pathlib.Path(f"executor-{text}").touch)
    thread = threading.Thread(target=pathlib.Path(f"thread-{text}").touch)
    thread.start()
    thread.join()
    return str(os.getpid())
'''


@pytest.mark.skipif(not cwd.can_be_shared(), reason="Turns that use files do not share a runner on this host.")
class TestTurnsThatShareARunner(OnBench):
    runtime = "builtin"

    def test_each_has_its_own_current_directory_in_all_its_code(self, bench):
        bench.one_runner = True
        bench.deploy(TOOLS)
        bench.model.script = lambda asked: (
            "Done."
            if asked.results
            else Say(calls=[call(name, text=asked.messages[0].text) for name in ("blocking", "awaiting")])
        )
        jobs = {}
        for text in "abc":
            bench.hold(text)
            jobs[text] = bench.start(text)
            jobs[text].until(lambda: bench.effects.count(text) == 2)  # noqa: B023
        for text in jobs:
            bench.release(text)

        for text, job in jobs.items():
            answered(job.wait(), "Done.")
            assert job.files.keys() == {
                f"{by}-{text}" for by in ("sync", "child", "pool", "async", "executor", "thread")
            }
        assert len({result.content for job in jobs.values() for result in job.results}) == 1
