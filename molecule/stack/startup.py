"""Starts the whole platform on one machine in order, and stops it in the reverse."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from molecule.stack import environment, processes
from molecule.stack.address import Address
from molecule.stack.folder import DataFolder, RunningStack
from molecule.stack.supervision.child import Child, stop_together

FIRST_TICK_S = 30


@dataclass(frozen=True)
class Stack:
    folder: DataFolder
    address: Address
    env: dict[str, str]
    children: list[Child]


@contextmanager
def started(folder: DataFolder, host: str, port: int, workers: int, concurrency: int) -> Iterator[Stack]:
    """Start the stack, and yield it once every process is ready."""
    with ExitStack() as stops:
        stops.enter_context(folder.locked())
        address = Address.free(host, port)
        defaults = address.default_settings(environment.given("PLATFORM_URL"))
        settings = {name: value for name, value in defaults.items() if not environment.given(name)}
        settings |= environment.folder_settings(folder)
        addresses, servers = stops.enter_context(environment.servers(folder, *environment.SERVERS))
        env = environment.process_environment(settings | addresses)

        processes.Prepare("prepare", env, folder.path).run("failed")

        web = processes.Web("web", env, folder.path, address)
        fleet = [
            *(processes.Worker(f"worker-{n + 1}", env, folder.path, concurrency) for n in range(workers)),
            processes.Control("control", env, folder.path),
            processes.Beat("beat", env, folder.path),
        ]
        # Workers stop first: they need the servers to hand on their turns, and their agents may still call the API.
        stops.callback(web.stop)
        stops.callback(stop_together, fleet)
        for child in (web, *fleet):
            child.start()
        folder.announce(RunningStack(address.url, environment.shared_settings(env)))
        for child in (web, *fleet):
            child.wait_ready()
        _wait_for_first_tick(web, fleet)
        yield Stack(folder, address, env, [*servers, web, *fleet])


def _wait_for_first_tick(web: processes.Web, fleet: list[Child]) -> None:
    """Wait a while for /health to pass, so that a stack which says that it is up is healthy too."""
    deadline = time.monotonic() + FIRST_TICK_S
    while not web.is_healthy() and time.monotonic() < deadline:
        for child in (web, *fleet):
            if not child.running:
                raise child.failure("did not start")
        time.sleep(0.25)
