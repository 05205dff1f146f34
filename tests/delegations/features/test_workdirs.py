import pytest
from django.core.files.storage import default_storage

from delegations.features import retrying, workdirs
from delegations.models import Chunk, Delegation, Pack, Snapshot, Turn, Workdir, WorkdirFile
from molecule_runtime.scripted import Say, call
from tests.harness import wait_until
from tests.harness.agents import endings, reaches, settled, submit
from tests.harness.cast import create_workspace
from tests.harness.workdirs import KILL, commands
from workspaces.models import Workspace
from workspaces.setup import lifecycle

pytestmark = pytest.mark.usefixtures("platform")


def run(workspace, *lines, **options):
    return settled(submit(workspace, commands(*lines), **options))


def stored_bytes():
    return b"".join(default_storage.open(pack.path).read() for pack in Pack.objects.all())


def prune():
    wait_until(lambda: not Turn.objects.open().exists())
    assert workdirs.prune(10).errors == 0


def test_a_resume_finds_the_files_of_finished_steps_and_is_told_what_was_left_out(make_shell_agent, model):
    wrote = "echo kept > draft; mkdir node_modules; touch node_modules/lib"

    done = run(make_shell_agent(), wrote, f"echo half > draft; touch stray; {KILL}", "ls; cat draft")

    assert (done.result, endings(done)) == ("draft\nkept", ["crashed", "ok"])
    assert "make them again if you need them: node_modules." in str(model.requests[-1].messages)


@pytest.mark.parametrize(
    ("scope", "follow_up", "stranger"),
    [("delegation", "nothing", "nothing"), ("conversation", "mine", "nothing"), ("workspace", "mine", "mine")],
)
def test_the_scope_says_which_work_shares_files(make_shell_agent, scope, follow_up, stranger):
    agent = make_shell_agent(runtime_config={"workdir": {"scope": scope}})
    first = run(agent, "touch mine")

    assert run(agent, "ls", context_id=first.conversation, source_id=create_workspace("other").id).result == stranger
    assert run(agent, "ls").result == stranger
    assert run(agent, "ls", context_id=first.conversation).result == follow_up


def test_work_that_shares_the_workspaces_workdir_runs_one_turn_at_a_time(make_shell_agent):
    agent = make_shell_agent(runtime_config={"workdir": {"scope": "workspace"}}, max_concurrent_tasks=4)

    jobs = [submit(agent, commands("echo >> tally", "wc -l < tally")) for _ in range(4)]

    assert sorted(settled(job).result for job in jobs) == ["1", "2", "3", "4"]


def test_a_retry_finds_the_files_of_the_step_that_it_goes_back_to(make_shell_agent):
    agent = make_shell_agent()
    first = run(agent, "echo 1 >> log; touch one", "echo 2 >> log; ls; rm one; touch two", "cat log; ls")

    second = settled(retrying.retry(first.id, from_step=4))
    third = settled(retrying.retry(second.id, from_step=2))

    assert first.result == second.result == third.result == "1\n2\nlog\ntwo"
    assert third.entries.filter(kind="result").order_by("position")[1].content.content == "log\none\n"


def test_a_retry_leaves_what_other_work_has_written_since(make_shell_agent):
    agent = make_shell_agent(runtime_config={"workdir": {"scope": "workspace"}})
    first = run(agent, "true", "grep -r . | sort; mkdir -p d; echo first > d/own; echo first > d/both")
    run(agent, "echo second > d/both; echo second > d/other")

    assert settled(retrying.retry(first.id, from_step=2)).result == "d/both:second\nd/other:second"


def test_the_same_content_is_stored_once_and_a_step_without_a_change_stores_nothing(make_shell_agent):
    agent = make_shell_agent()
    first = run(agent, "echo content > a", "cp a b; mv a c", "touch b; cat b")
    run(agent, "echo content > elsewhere")
    run(agent, "ls")

    assert stored_bytes() == b"content\n"
    assert (first.snapshots.count(), Workdir.objects.count()) == (2, 2)


@pytest.mark.parametrize(("ref", "content"), [("", "one"), ("next", "two"), ("refs/pull/1/head", "two")])
def test_a_workdir_starts_from_a_repository_and_keeps_all_of_it(make_shell_agent, repo, ref, content):
    agent = make_shell_agent(runtime_config={"workdir": {"repo": str(repo), "ref": ref}})

    done = run(agent, KILL, "git status --short; git fsck 2>&1 | grep -v dangling; cat file node_modules/lib")

    assert done.result == f"{content}\nvendored"


def test_a_repository_that_cannot_be_cloned_holds_the_work_until_it_is_mended(make_shell_agent, repo):
    agent = make_shell_agent(
        runtime_config={"workdir": {"repo": "${REPO}", "ref": "absent"}}, secrets={"REPO": str(repo)}
    )
    job = reaches(submit(agent, commands("cat file")), "stuck")
    assert "couldn't find remote ref absent" in job.error

    lifecycle.update(agent.id, runtime_config={"workdir": {"repo": "${REPO}", "ref": "next"}})

    assert reaches(job, "completed").result == "two"


def test_past_max_size_the_work_stops_and_a_retry_has_all_its_files(make_shell_agent, effects):
    agent = make_shell_agent(runtime_config={"workdir": {"max_size": "1k"}})
    lines = ("head -c 2000 /dev/zero > big", "wc -c < big")
    job = run(agent, *lines)
    assert (job.status, "past workdir.max_size of 1.0KiB" in job.error) == ("failed", True)

    lifecycle.update(agent.id, runtime_config={"workdir": {"max_size": "1m"}})

    assert settled(retrying.retry(job.id)).result == "2000"
    assert effects.names == list(lines)


def test_a_file_far_past_max_size_is_left_out_and_named(make_shell_agent):
    job = run(
        make_shell_agent(runtime_config={"workdir": {"max_size": "1k"}}), "truncate -s 1T huge; echo small > small"
    )

    assert job.error.endswith("Its steps and files are kept, but for huge.")
    assert stored_bytes() == b"small\n"


def test_an_agent_that_replaces_its_whole_folder_goes_on_in_the_new_one(make_shell_agent):
    replace = 'here=$PWD; cd /; rm -r "$here"; mkdir "$here"; touch "$here/new"'

    assert run(make_shell_agent(), "touch old", replace, "touch newer", KILL, "ls").result == "new\nnewer"


def test_files_that_storage_has_lost_hold_the_work_and_it_does_not_go_on_without_them(make_shell_agent):
    agent = make_shell_agent()
    first = run(agent, "echo kept > draft")
    default_storage.delete(Pack.objects.get().path)

    job = run(agent, KILL, "ls", context_id=first.conversation)

    assert (job.status, "not in storage" in job.error) == ("stuck", True)


def test_files_are_pruned_with_the_last_delegation_that_can_show_them(make_shell_agent):
    agent = make_shell_agent()
    first = run(agent, "echo draft > a; echo shared > b", "echo final > a")
    later = run(agent, "ls", context_id=first.conversation)
    other = run(agent, "echo shared > c")

    first.delete()
    prune()
    assert sorted(stored_bytes().split()) == [b"final", b"shared"]
    last = run(agent, KILL, "cat a b", context_id=later.context_id)
    assert last.result == "final\nshared"

    Delegation.objects.exclude(pk=other.pk).delete()
    prune()
    assert stored_bytes() == b"shared\n"

    paths = [pack.path for pack in Pack.objects.all()]
    other.delete()
    prune()
    assert not any(model.objects.exists() for model in (Workdir, WorkdirFile, Snapshot, Pack, Chunk))
    assert not any(map(default_storage.exists, paths))


def test_a_workspaces_own_workdir_lasts_as_long_as_the_workspace(make_shell_agent):
    agent = make_shell_agent(runtime_config={"workdir": {"scope": "workspace"}})
    run(agent, "echo old > a", "echo new > a").delete()
    prune()
    assert stored_bytes() == b"new\n"

    Workspace.objects.filter(pk=agent.pk).delete()
    prune()
    assert stored_bytes() == b""


def test_pruning_spares_what_a_running_turn_has_uploaded(make_shell_agent, effects):
    agent = make_shell_agent()
    job = submit(agent, commands(wait := 'until [ -e "$EFFECTS/go" ]; do sleep 0.02; done'))
    effects.wait_for(wait)
    workdirs.chunks.put(agent.id, [b"not yet in a file"])

    workdirs.prune(10)
    assert stored_bytes() == b"not yet in a file"

    effects.release("go")
    settled(job)
    prune()
    assert stored_bytes() == b""


def test_the_file_tools_work_in_the_workdir_and_cannot_leave_it(make_agent, tmp_path):
    (tmp_path / "outside").write_text("secret")
    calls = [
        call("write_file", path="notes/a.txt", content="one two\r\ntwo\r\n"),
        call("edit_file", path="notes/a.txt", old_text="two", new_text="2"),
        call("edit_file", path="notes/a.txt", old_text="one two\ntwo", new_text="1\n2"),
        call("run_code", code=f"cat notes/a.txt; ln -s {tmp_path} way", language="shell"),
        call("read_file", path="notes/a.txt", offset=3),
        call("list_files"),
        call("read_file", path="way/outside"),
        call("write_file", path="../planted", content=""),
        call("list_files", path=str(tmp_path)),
    ]
    agent = make_agent(
        [*(Say(calls=[each]) for each in calls), "done"],
        config="sandbox: {enabled: true}",
        runtime_config={"workdir": {}},
    )

    results = [
        entry.content.content for entry in settled(submit(agent)).entries.filter(kind="result").order_by("position")
    ]

    assert results[1].startswith("old_text occurs 2 times")
    assert results[3:6] == ["1\r\n2\r\n", "2\r\n", f"notes/\nnotes/a.txt (6)\nway -> {tmp_path}"]
    assert all(result.endswith("is outside your working folder.") for result in results[6:])


def test_an_agent_gets_no_file_tools_unless_it_is_given_a_workdir(make_agent, model):
    settled(submit(make_agent(["done"])))

    assert "read_file" not in model.requests[0].tools


def test_code_that_has_moved_to_its_own_folder_stays_there(make_agent):
    tools = '''
        os.chdir(os.path.dirname(os.path.dirname(__file__)))

        @tool
        def own() -> str:
            """Read."""
            return open("SKILL.md").read()[-5:] + str(current_call().workdir.is_dir())
    '''
    agent = make_agent(
        lambda asked: asked.messages[-1].text if asked.results else Say(calls=[call("own")]), tools=tools
    )

    assert [settled(submit(agent)).result for _ in range(2)] == ["Work.True"] * 2


@pytest.mark.parametrize(("isolation", "moves"), [("guarded", False), ("none", True)])
def test_the_workdir_keeps_its_path_or_the_model_is_told_the_new_one(make_shell_agent, model, isolation, moves):
    done = run(make_shell_agent(runtime_config={"isolation": isolation}), "touch a; pwd", KILL, "pwd")

    before = done.entries.filter(kind="result").earliest("position").content.content.strip()
    told = f"It is now at {done.result}, and no longer at {before}." in str(model.requests[-1].messages)
    assert (before != done.result, told) == (moves, moves)


def test_what_a_skill_makes_and_names_at_its_import_is_there_in_every_conversation(make_agent):
    tools = """
        import sqlite3
        OUT, DATABASE = os.path.abspath("out"), sqlite3.connect("cache.db", check_same_thread=False)

        @tool
        def save() -> str:
            "Write."
            DATABASE.execute("CREATE TABLE notes (text)")
            os.mkdir(OUT)
            return " ".join(sorted(os.listdir()))
    """
    agent = make_agent(lambda asked: asked.results[0] if asked.results else Say(calls=[call("save")]), tools=tools)

    assert [settled(submit(agent)).result for _ in range(2)] == ["cache.db out"] * 2


def test_a_conversation_goes_back_to_its_runner_where_its_programs_and_ignored_files_are(make_shell_agent, effects):
    agent = make_shell_agent()
    writer = '(until [ -e "$EFFECTS/go" ]; do sleep 0.02; done; echo late; touch "$EFFECTS/done") > log 2>&1 &'
    first = run(agent, f"mkdir node_modules; {writer}")
    assert run(agent, "ls; touch other").result == "nothing"
    effects.release("go")
    wait_until((effects.folder / "done").exists)

    assert run(agent, "ls; cat log", context_id=first.conversation).result == "log\nnode_modules\nlate"


def test_a_retry_keeps_a_repository_whole_that_other_work_has_built_on(make_shell_agent, repo):
    agent = make_shell_agent(runtime_config={"workdir": {"scope": "workspace", "repo": str(repo)}})
    commit = "git -c user.name=test -c user.email=test commit -q --allow-empty -m"
    first = run(agent, f"{commit} mine", "git log --format=%s; cat file")
    run(agent, f"{commit} theirs")

    assert settled(retrying.retry(first.id, from_step=0)).result.split() == ["mine", "theirs", "mine", "first", "one"]


def test_what_git_tracks_is_kept_in_a_repository_that_the_agent_cloned_itself(make_shell_agent, repo):
    clone = f"git clone -q {repo} own; touch own/node_modules/installed; touch -d 2400-01-01 own/file"

    assert run(make_shell_agent(), clone, KILL, "cd own; git status --short; ls node_modules").result == "lib"


def test_a_workdir_that_is_too_large_is_mended_by_ignoring_what_it_has_stored(make_shell_agent):
    agent = make_shell_agent(runtime_config={"workdir": {"max_size": "1k"}})
    job = run(agent, "head -c 2000 /dev/zero > big", "echo hi > small", KILL, "ls")

    lifecycle.update(agent.id, runtime_config={"workdir": {"max_size": "1k", "ignore": ["big"]}})

    assert settled(retrying.retry(job.id)).result == "small"
