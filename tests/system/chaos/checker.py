"""Holds the ledger against what the clients, the model and the tools saw. Each check yields what it finds broken."""

from collections import Counter, defaultdict
from itertools import pairwise
from math import inf

from delegations.ledger.status import EVENTS
from delegations.models import Delegation, Entry, Turn
from delegations.models.delegation import FINAL
from scheduler.models import Fire
from tests.system.chaos.team import REFUSAL
from workspaces.models import Event, Workspace


def nothing_is_lost(jobs, accepted):
    ids = defaultdict(set)
    for task, delegation_id in Delegation.objects.exclude(origin="schedule").values_list("task", "id"):
        ids[task].add(str(delegation_id))
    for task in sorted({task for job in jobs for task in job.tasks} - accepted.keys()):
        yield f"{task} was never accepted"
    for task in ids.keys() | accepted.keys():
        if len(ids[task]) != 1 or accepted.get(task, ids[task]) != ids[task]:
            yield f"{task} was accepted as {accepted.get(task)}, and the ledger has {ids[task]}"
    for turn in Turn.objects.open():
        yield f"{turn} still holds a slot"


def all_ended_as_scripted(team):
    """What the model always refuses has failed for that reason. All else has completed, with the right answer."""
    columns = ("id", "task", "status", "result", "error", "target__runtime")
    for row in Delegation.objects.values_list(*columns, named=True):
        echo = row.target__runtime == "echo"
        if not echo and team.refuses(row.task):
            right = row.status == "failed" and REFUSAL in row.error
        else:
            right = row.status == "completed" and row.result == (row.task if echo else f"done {row.task}")
        if not right:
            yield f"{row.task} ({row.id}) is {row.status}: {row.error or row.result!r}"


def none_is_stuck():
    for task, error in Delegation.objects.filter(status="stuck").values_list("task", "error"):
        yield f"{task} is stuck: {error}"


def conversations_kept_their_order(jobs, team):
    tasks = dict(Delegation.objects.values_list("id", "task"))
    began, ended = {}, {}
    for position, (_, delegation_id, status) in enumerate(_changes_of_status()):
        if status == "in_progress":
            began.setdefault(tasks[delegation_id], position)
        elif status in FINAL:
            ended[tasks[delegation_id]] = position
    for job in jobs:
        for earlier, later in pairwise(job.tasks):
            if began.get(later, inf) < ended.get(earlier, inf):
                yield f"{later} began before {earlier} had ended"

    # This half does not take the ledger's word. A message that failed may be left out of the history.
    before = {task: job.tasks[:n] for job in jobs for n, task in enumerate(job.tasks)}
    for task, said in sorted({(answered.task, answered.said) for answered in team.answered if answered.task in before}):
        shown = [earlier for earlier in said[:-1] if not team.refuses(earlier)]
        if shown != [earlier for earlier in before[task] if not team.refuses(earlier)]:
            yield f"the model was shown {task} after {shown}"


def no_finished_step_ran_twice(team):
    """A step that was cut short may run again: once in each turn that reached it while it was unfinished."""
    runs = Counter((answered.task, "reply", answered.step) for answered in team.answered)
    runs.update((effect["task"], "result", effect["step"]) for effect in _tool_runs(team))
    allowed = _turns_at_each_step()
    for (task, kind, step), count in runs.items():
        if count > (turns := allowed[task, kind, step]):
            what = "model call" if kind == "reply" else "tool call"
            yield f"{what} {step} of {task} ran {count} times, in {turns} turns that found it unfinished"

    # This half does not take the ledger's word: whatever the model was once shown, it must be shown ever after.
    shown = defaultdict(set)
    for answered in team.answered:
        for position, message in enumerate(answered.history):
            shown[answered.task, position].add(message)
    for task in sorted({task for (task, _), versions in shown.items() if len(versions) > 1}):
        yield f"the model was shown two histories of {task}"


def no_charge_ran_twice(team):
    charges = Counter((effect["task"], effect["step"]) for effect in _tool_runs(team) if effect["name"] == "charge")
    for (task, step), count in charges.items():
        if count > 1:
            yield f"charge {step} of {task} ran {count} times"


def files_followed_their_steps(team):
    """Each tool call adds a line to a file. It must find just those of its conversation's finished calls."""
    found = {effect["run"]: effect["found"] for effect in _tool_runs(team)}
    finished = defaultdict(list)
    for entry in Entry.objects.filter(kind="result").select_related("delegation").order_by("created_at"):
        if (run := entry.content.content) in found:
            earlier = finished[entry.delegation.target_id, entry.delegation.conversation]
            if found[run] != earlier:
                yield f"a call of {entry.delegation.task} found the lines {found[run]}, after the calls {earlier}"
            earlier.append(run)


def concurrency_was_kept(team):
    limits = dict(Workspace.objects.values_list("name", "max_concurrent_tasks"))
    for witness, changes in {"events": _running_by_events(), "tools": _running_by_tools(team)}.items():
        running, most = defaultdict(set), Counter()
        for workspace, work, runs in changes:
            (running[workspace].add if runs else running[workspace].discard)(work)
            most[workspace] = max(most[workspace], len(running[workspace]))
        for workspace, count in most.items():
            if count > limits[workspace]:
                yield f"by its {witness}, {workspace} ran {count} at once, and its limit is {limits[workspace]}"


def each_due_time_fired_once(timetable):
    for schedule in timetable.first:
        fires = Fire.objects.filter(schedule=schedule)
        fired = sorted(fires.filter(due_at__lte=timetable.until).values_list("due_at", flat=True))
        if fired != (due := list(timetable.due_times(schedule))):
            yield f"{schedule.prompt} was due at {list(map(str, due))} and fired for {list(map(str, fired))}"
        submitted = Counter(fires.exclude(status="skipped").values_list("delegation", flat=True))
        if submitted != (made := Counter(Delegation.objects.filter(task=schedule.prompt).values_list("id", flat=True))):
            yield f"the {submitted.total()} fires of {schedule.prompt} do not match its {made.total()} delegations"


def _tool_runs(team):
    return [effect for effect in team.effects.all if effect["name"] != "returned"]


def _turns_at_each_step():
    """From the turn that finished the step before it to the one that finished it, or to the last if none did."""
    entries = Entry.objects.filter(kind__in=["reply", "result"]).order_by("position")
    finished = defaultdict(list)
    for task, kind, turn in entries.values_list("delegation__task", "kind", "turn"):
        finished[task].append((kind, turn))
    turns = Counter()
    for task, last_turn in Delegation.objects.values_list("task", "turns"):
        step, since = -1, 1
        for kind, turn in finished[task]:
            step += kind == "reply"
            turns[task, kind, step], since = turn - since + 1, turn
        for unfinished in ((task, "result", step), (task, "reply", step + 1)):
            turns.setdefault(unfinished, last_turn - since + 1)
    return turns


def _changes_of_status():
    """In the order of their ids: a claim takes its time before it looks for a slot, and its event's id after."""
    events = Event.objects.filter(name__in=["DELEGATION_STATUS", *EVENTS.values()]).order_by("id")
    return events.values_list("workspace_id", "delegation_id", "payload__status")


def _running_by_events():
    names = dict(Workspace.objects.values_list("id", "name"))
    for workspace_id, delegation_id, status in _changes_of_status():
        yield names[workspace_id], delegation_id, status == "in_progress"


def _running_by_tools(team):
    """Work that lost a lease is left out: the runner of a frozen worker finishes the call that it is in."""
    workspaces = dict(Delegation.objects.exclude(turn_set__reason="lease_lost").values_list("task", "target__name"))
    effects = sorted(team.effects.all, key=lambda effect: effect["at"])
    returned = {effect["run"] for effect in effects if effect["name"] == "returned"}
    for effect in effects:
        if effect["run"] in returned and effect["task"] in workspaces:
            yield workspaces[effect["task"]], effect["run"], effect["name"] != "returned"
