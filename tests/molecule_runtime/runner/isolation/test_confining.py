import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from molecule_runtime.kernel.ending import Misdeployed, Reason
from molecule_runtime.runner import homes, isolation
from molecule_runtime.runner.isolation import agents, protected
from molecule_runtime.runner.isolation.policy import Access
from molecule_runtime.runner.supervision import handles
from tests.harness import alive, wait_until


@pytest.fixture
def hidden(tmp_path):
    (folder := tmp_path / "hidden").mkdir()
    (folder / "key").write_text("key")
    protected.add(folder)
    return folder


def test_a_runner_that_cannot_be_confined_loads_no_agent_code(start, monkeypatch, tmp_path):
    def impossible(*arguments):
        policy = agents.policy_for(*arguments)
        return replace(policy, paths=policy.paths | {str(tmp_path / "gone"): Access.READ})

    monkeypatch.setattr(handles, "policy_for", impossible)
    (tmp_path / "eager.py").write_text(f"open({str(tmp_path / 'loaded')!r}, 'w')")
    ending = start("pass", adapter_module="eager", spec={"config_path": str(tmp_path)}).ending()

    assert (ending.reason, ending.cause) == (Reason.MENDABLE, Misdeployed.cause)
    assert ending.detail.endswith("could not be isolated: [Errno 2] open_tree: No such file or directory")
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize("level", ["guarded", "strict"])
def test_an_agents_folder_inside_a_hidden_one_is_in_reach_by_way_of_a_link(start, hidden, tmp_path, level):
    (hidden / "agent").mkdir()
    (hidden / "agent/note").write_text("note")
    (tmp_path / "link").symlink_to(hidden / "agent")
    code = f"return open('{tmp_path}/link/note').read(), os.listdir('{hidden}')"
    ending = start(code, isolation=level, spec={"config_path": str(tmp_path / "link")}).ending()
    assert ending.result == "('note', ['agent'])"


def test_a_credential_file_that_is_named_as_none_leaves_the_null_device_usable(start, monkeypatch):
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)

    assert start("return str(open(os.devnull, 'w').write('x'))").ending().result == "1"


def test_it_sees_only_its_own_version_and_cannot_change_that(start, monkeypatch, tmp_path):
    monkeypatch.setenv("MOLECULE_CACHE_DIR", str(tmp_path))
    for folder in ("mine/member", "other"):
        (tmp_path / "versions" / folder).mkdir(parents=True)
    code = f"return os.listdir('{tmp_path}/versions'), os.access('{tmp_path}/versions/mine/member', os.W_OK)"
    assert start(code, spec={"config_path": f"{tmp_path}/versions/mine/member"}).ending().result == "(['mine'], False)"


@pytest.mark.skipif(os.geteuid(), reason="The tests do not run as root.")
def test_root_keeps_other_users_files_and_cannot_undo_its_confinement(start, hidden, tmp_path):
    (theirs := tmp_path / "theirs").touch(0o600)
    os.chown(theirs, 12345, 12345)
    commands = [
        f"cat {theirs}",
        f"umount -l {hidden}",
        f"mknod {tmp_path}/node c 1 3",
        "test -w /proc/sys/kernel/hostname",
    ]
    assert start(f"return [not os.system(command) for command in {commands}]").ending().result == str(
        [True] + [False] * 3
    )


@pytest.mark.slow
def test_a_dead_runners_folder_is_removed_whatever_it_holds(start, pool):
    code = "os.system('cd; mkdir -p closed/' + 'd/' * 1100 + '; touch closed/file; chmod 0 closed'); return os.getpid()"
    folder = Path(psutil.Process(int(start(code).ending().result)).parent().cwd())
    assert list(folder.glob("*/home-*/closed"))
    pool.reap({"one": None})
    wait_until(lambda: not list(folder.iterdir()))


@pytest.mark.slow
def test_the_next_template_clears_what_a_killed_one_left(start, pool):
    template = psutil.Process(int(start("open('left', 'w'); return os.getpid()").ending().result)).parent()
    folder = Path(template.cwd())
    with homes.held() as (in_use, _):
        template.kill()
        wait_until(lambda: pool.warm("echo").process.pid != template.pid)
        wait_until(lambda: not folder.exists())
        assert Path(in_use).exists()


def test_a_command_is_guarded_but_for_what_it_is_given(hidden):
    (hidden / "out").mkdir()
    argv = isolation.command(["sh", "-c", f"ls {hidden} > {hidden}/out/seen; exit 3"], writable=[hidden / "out"])
    assert (subprocess.run(argv, env={}).returncode, (hidden / "out/seen").read_text()) == (3, "out\n")


def test_a_killed_command_leaves_nothing_running():
    leave = "import os, time; os.fork() or os.setsid(); os.write(1, b'%d\\n' % os.getpid()); time.sleep(120)"
    with subprocess.Popen(isolation.command([sys.executable, "-Sc", leave]), stdout=subprocess.PIPE) as command:
        left = [psutil.Process(int(command.stdout.readline())) for _ in range(2)]
        command.kill()
    wait_until(lambda: not any(map(alive, left)))
