import pytest

from molecule_runtime.kernel.ending import Reason

HOG = "import time; kept = b'x' * (40 << 20); time.sleep(120)"


@pytest.mark.parametrize("isolation", ["none", "strict"])
def test_programs_that_pass_the_limit_together_end_the_turn_as_its_own_fault(start, isolation):
    code = f"[subprocess.Popen([sys.executable, '-Sc', {HOG!r}], start_new_session=True) for _ in range(3)]\n"
    ending = start(code + "time.sleep(120)", memory_limit="100m", isolation=isolation).ending()
    assert (ending.reason, ending.reason.final) == (Reason.KILLED, True)
    assert "its memory_limit is 100.0MiB" in ending.detail


def test_reserved_and_shared_memory_does_not_count(start):
    code = """
        import mmap
        reserved, kept = mmap.mmap(-1, 4 << 30, flags=mmap.MAP_PRIVATE), b"x" * (30 << 20)
        for child in [os.fork() or os._exit(time.sleep(0.4) or 0) for _ in range(4)]:
            os.waitpid(child, 0)
        return "fine"
    """
    assert start(code, memory_limit="100m").ending().result == "fine"
