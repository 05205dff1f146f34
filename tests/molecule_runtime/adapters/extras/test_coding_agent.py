"""The real Claude Code on the real platform, with workers that share no folder."""

import re

from molecule_runtime.scripted import Gate, Say, call
from tests.harness import wait_until
from tests.harness.agents import endings, settled, submit
from tests.harness.cast import create_workspace
from tests.system.storage.conftest import seaweed  # noqa: F401

FOLDERS = ("HOME", "TMPDIR", "MOLECULE_DATA_DIR", "MOLECULE_CACHE_DIR")


def calls_in(folder):
    return [
        call("Bash", command="pwd"),
        call("Read", file_path=f"{folder}/file"),
        call("Edit", file_path=f"{folder}/file", old_string="one", new_string="edited"),
        call("Bash", command="git rm -q node_modules/lib; echo hi > run; chmod +x run; ln -s run go; git add ."),
        call("Write", file_path=f"{folder}/later", content="after the kill\n"),
        call("Bash", command="git add .; git diff HEAD --summary --patch; git fsck --no-dangling"),
    ]


def test_it_edits_a_repository_is_killed_and_finishes_on_another_machine(fleet, seaweed, model, repo, tmp_path_factory):  # noqa: F811
    def machine():
        return fleet.worker(MOLECULE_WARM_RUNTIMES="", **{name: tmp_path_factory.mktemp("own") for name in FOLDERS})

    def script(asked):
        calls, step = calls_in(re.search(r"/\S+", asked.results[0])[0] if asked.results else ""), len(asked.results)
        return Say(calls=[calls[step]], gate=gate if step == 4 else None) if step < len(calls) else asked.results[-1]

    gate, model.script = Gate(), script
    fleet.env |= seaweed.env()
    first, _, _ = machine(), fleet.control(), fleet.beat()
    fields = {"model": "anthropic:claude-opus-5-5", "runtime_config": {"workdir": {"repo": str(repo)}}}
    job = submit(create_workspace(runtime="claude-code", secrets=model.env, **fields), "Change it.")
    wait_until(lambda: gate.arrived, 120)

    first.kill()
    repo.rename(repo.with_name("gone"))
    machine()
    gate.open()

    diff = settled(job, 120).result
    assert endings(job) == ["lease_lost", "ok"]
    wanted = ("-one\n+edited", "-vendored", "create mode 100755 run", "create mode 120000 go", "+after the kill")
    assert [text for text in wanted if text not in diff] == []
    assert (diff.count("diff --git"), "error" in diff) == (5, False)
