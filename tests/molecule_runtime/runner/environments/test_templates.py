import pytest

from tests.harness import wait_until


@pytest.mark.slow
def test_the_template_of_an_environment_ends_when_it_is_idle(pool, agent, ask):
    folder = agent("fruit")
    python = ask(folder, "sys.executable")
    own, workers = pool.warm("echo", python), pool.warm("echo")
    pool.reap()
    assert own.alive

    pool.idle_seconds = 0
    pool.reap()
    wait_until(lambda: not own.alive)
    assert workers.alive
    assert ask(folder, "sys.executable") == python
