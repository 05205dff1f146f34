import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import click

from molecule.cli import options
from molecule.cli.terminal import note, say
from molecule.stack import keys, startup
from molecule.stack.environment import given
from molecule.stack.folder import DataFolder
from molecule.stack.supervision.supervisor import supervise


@click.command("up")
@options.data_dir
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8080, help="The port; 0 picks a free one.")
@click.option("--workers", type=click.IntRange(min=0), default=1, help="The number of turn workers.")
@options.concurrency
@click.option("--demo", is_flag=True, help="Load an example team, and show it surviving a crash.")
@click.option("--model", metavar="PROVIDER:NAME", help="A real model for --demo. Its key comes from the environment.")
def command(
    data_dir: Path | None, host: str, port: int, workers: int, concurrency: int, demo: bool, model: str | None
) -> None:
    """Run the whole platform in the foreground."""
    if model and not demo:
        raise click.UsageError("--model is for --demo; an agent's own model is set in its config.yaml.")
    if demo and not workers:
        raise click.UsageError("--demo needs a turn worker, so --workers cannot be 0.")
    folder = DataFolder(data_dir)
    database_is_elsewhere = folder.keys.exists() and not (folder.has_database or given("DATABASE_URL"))
    with (
        _demo(folder, model, perform=demo) as begin_demo,
        until_interrupted(),
        startup.started(folder, host, port, workers, concurrency) as stack,
    ):
        if database_is_elsewhere:
            note(f"{folder} had keys but no database, so it has a new one. Did you mean to set DATABASE_URL?", "yellow")
        try:
            begin_demo(stack)
            greet(stack, workers)
            supervise(stack.children, report=lambda sentence: note(sentence, "yellow"))
        finally:
            say("Stopping. Running turns are saved and will go on at the next start.")
    say("Stopped.")


def _demo(
    folder: DataFolder, model: str | None, *, perform: bool
) -> AbstractContextManager[Callable[[startup.Stack], None]]:
    if not (perform or folder.demo.exists()):
        return nullcontext(lambda _: None)
    from molecule.cli.demo.startup import prepared  # it loads much that `up` otherwise does without

    return prepared(folder, model, perform=perform)


@contextmanager
def until_interrupted() -> Iterator[None]:
    """End the block on SIGTERM or a closed terminal as on Ctrl-C. A hang-up stays ignored under `nohup`."""
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    for signum in (signal.SIGINT, signal.SIGTERM, *hang_up):
        signal.signal(signum, _interrupt)
    with suppress(KeyboardInterrupt):
        yield


def _interrupt(*_: object) -> None:
    # `timeout`, `make` and a closing terminal all deliver a signal twice; only a later Ctrl-C means "hurry".
    for signum in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(signum, signal.SIG_IGN)
    signal.signal(signal.SIGALRM, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler))
    signal.alarm(1)
    raise KeyboardInterrupt


def greet(stack: startup.Stack, workers: int) -> None:
    url, folder = stack.address.url, stack.folder
    password = f"${keys.ADMIN_PASSWORD}" if given(keys.ADMIN_PASSWORD) else stack.env[keys.ADMIN_PASSWORD]
    token = f"${keys.ADMIN_TOKEN}" if given(keys.ADMIN_TOKEN) else f"{keys.ADMIN_TOKEN} in {folder.keys}"
    servers = [
        f"yours at ${name}" if given(name) else f"embedded {product}"
        for name, product in (("DATABASE_URL", "Postgres"), ("REDIS_URL", "Valkey"))
    ]
    if keys.read(folder.keys)[keys.SECRET_KEY] not in ("", stack.env[keys.SECRET_KEY]):
        note(f"${keys.SECRET_KEY} replaces the key in {folder.keys}, which may have encrypted secrets.", "yellow")
    if not workers:
        note("No turn worker runs here: work waits until you start `molecule worker`.", "yellow")
    say(f"Molecule is up at {url}", "bold green")
    say(f"  Log in     {url}/admin/  as admin, password {password}")
    say(f"  API token  {token}")
    say(f"  Servers    {', '.join(servers)}")
    say(f"  Logs       {folder.logs}")
    say("Ctrl-C stops it.", "dim")
