import asyncio
import os
import sys

import pytest

from molecule_runtime.adapters import program
from molecule_runtime.adapters.command import CommandAdapter
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import FileRef
from molecule_runtime.spec import AgentSpec, RuntimeConfig
from tests.harness.waiting import alive
from tests.molecule_runtime.kit import Files, Work, until


def agent(command, *args, folder="", **config):
    config = RuntimeConfig(command=command, args=args, **config)
    return Agent(AgentSpec(runtime="command", config_path=str(folder), runtime_config=config))


def shell(script, **config):
    return agent("sh", "-c", script, **config)


def test_the_task_goes_in_and_the_answer_comes_out():
    task = "é☕" * 200_000
    work = Work(agent("cat"), task + "\n")

    assert work.run().result == task
    assert "".join(work.audit.streamed) == task + "\n"


@pytest.mark.parametrize(
    ("interpreter", "name", "sound"), [(sys.executable, "main.py", "open('ran', 'w')"), ("sh", "main.sh", "touch ran")]
)
def test_loading_parses_the_script_and_does_not_run_it(tmp_path, interpreter, name, sound):
    def load():
        return Work(agent(interpreter, name, folder=tmp_path), load_only=True).run()

    assert "No such file" in load().detail
    (tmp_path / name).write_text("def (")
    assert "syntax" in load().detail.lower()
    (tmp_path / name).write_text(sound)
    assert (load().reason, [*tmp_path.iterdir()]) == (Reason.OK, [tmp_path / name])


def test_there_is_no_shell():
    assert Work(agent("echo 'a  b' $HOME", "*; `id`")).run().result == "a  b $HOME *; `id`"


@pytest.mark.parametrize("command", ["./my agent", "my agent", "'./my agent'"])
def test_a_script_runs_in_the_configuration_folder_and_knows_its_work(tmp_path, command):
    (tmp_path / "my agent").write_text('#!/bin/sh\necho "$(ls) $MOLECULE_DELEGATION_ID $MOLECULE_CONTEXT_ID"')
    (tmp_path / "my agent").chmod(0o700)

    assert Work(agent(command, folder=tmp_path), id="d1", context_id="c1").run().result == "my agent d1 c1"


def test_a_folder_file_does_not_shadow_a_program_unless_it_can_run(tmp_path):
    (tmp_path / "cat").write_text("A note about cats.")

    assert Work(agent("cat", folder=tmp_path), "Meow").run().result == "Meow"


def test_attachments_are_files_in_a_folder():
    files = [FileRef(id="a", name="notes.txt"), FileRef(id="b", name="../notes.txt")]
    work = Work(shell('cd "$MOLECULE_FILES"; ls; cat *'), files=files, ports={"files": Files(a=b"one ", b=b"two")})

    assert work.run().result == "1-notes.txt\n2-.._notes.txt\none two"


def test_a_program_that_never_reads_its_input_does_not_deadlock():
    work = Work(shell("head -c 300000 /dev/zero >&2; yes | head -c 300000"), "x" * 1_000_000)

    assert len(work.run().result) == 299_999


def test_output_that_is_not_text_is_made_safe():
    assert Work(shell(r"printf 'a\000b\377'")).run().result == "a\ufffdb\ufffd"


def test_a_failure_shows_the_end_of_stderr():
    ending = Work(shell("echo half; seq 50000 >&2; echo No such model. >&2; exit 3")).run()

    assert (ending.reason, ending.wedge, len(ending.detail) < 5000) == (Reason.ERROR, "", True)
    assert ending.detail.startswith("sh exited with status 3: 49")
    assert ending.detail.endswith("50000\nNo such model.")


def test_a_death_by_signal_is_named():
    assert Work(shell("kill -9 $$")).run().detail == "sh was killed by signal 9."


@pytest.mark.parametrize("command", ["no-such-program", "/", "nul\x00"])
def test_a_program_that_cannot_start_is_named(command):
    assert Work(agent(command)).run().detail.startswith(f"Cannot start {command[:3]}")


@pytest.mark.parametrize(("command", "problem"), [(" ", "needs runtime_config.command"), ("echo 'a", "split")])
def test_preflight_names_a_bad_command(command, problem):
    assert problem in CommandAdapter.preflight(agent(command).spec, {})[0]


def test_endless_output_is_stopped():
    assert "the limit of an answer" in Work(agent("yes")).run().detail


@pytest.mark.parametrize("stream", ["1", "2"])
def test_output_on_either_stream_is_progress(stream, tmp_path):
    work = Work(shell(f"until [ -e go ]; do sleep 0.01; done; echo working >&{stream}; sleep 60", folder=tmp_path))

    async def watch(turn):
        await until(lambda: work.audit.started)
        before = turn.critic.progressed
        (tmp_path / "go").touch()
        await until(lambda: turn.critic.progressed > before)
        turn.stop(Reason.CANCELLED)

    assert work.run(watch).reason is Reason.CANCELLED


def test_a_silent_program_is_stopped():
    assert Work(agent("sleep 60", idle_timeout_seconds=0.05)).run().reason is Reason.IDLE


def test_cancel_ends_children_that_ignore_it_hide_or_are_orphans(monkeypatch):
    monkeypatch.setattr(program, "GRACE_S", 0.1)
    script = "trap '' TERM; echo $$; env -i setsid sleep 60 & echo $!; (sleep 60 & echo $!); wait"
    work = Work(shell(script))

    def pids():
        return [int(pid) for pid in "".join(work.audit.streamed).split()]

    ending = work.stop_when(lambda: len(pids()) == 3, Reason.CANCELLED)

    assert (ending.reason, list(filter(alive, pids()))) == (Reason.CANCELLED, [])


def test_what_a_program_leaves_in_the_background_neither_holds_up_nor_outlives_the_turn():
    assert not alive(int(Work(shell("sleep 600 & echo $!")).run().result))


def test_ending_one_program_leaves_its_neighbour_alone():
    async def main():
        async with program.start(["cat"], env={"PATH": os.defpath}) as neighbour:
            async with program.start(["sleep", "60"], env={"PATH": os.defpath}):
                pass
            neighbour.write("one\r\ntwo", close=True)
            return [line async for line in neighbour.lines()], await neighbour.wait()

    assert asyncio.run(main()) == (["one", "two"], 0)


def test_a_finished_program_is_not_run_again_and_a_dry_run_runs_none(tmp_path):
    counter = shell("echo x >> runs; wc -l < runs", folder=tmp_path)
    assert Work(counter, dry_run=True).run().result.startswith("Would run sh -c")
    work = Work(counter)

    assert (work.run().result.strip(), work.run().result.strip()) == ("1", "1")
