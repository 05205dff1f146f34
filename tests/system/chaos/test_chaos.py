"""`make chaos`. The seed fixes the work and the order of the faults; where each strikes is up to the machine."""

import math
import os
import time
from collections import Counter
from contextlib import closing

import pytest

from delegations.models import Delegation, Turn
from molecule_runtime.text import preview
from scheduler.models import Fire
from tests.system.chaos import checker
from tests.system.chaos.demand import Clients, Timetable
from tests.system.chaos.stack import Stack
from tests.system.chaos.storm import Storm

SIZE = int(os.environ.get("CHAOS_SIZE", "2000"))
ROUNDS = max(1, round(math.log(SIZE / 200, 3)))  # one more each time that the size triples
FAULTS = [name.strip() for name in os.environ.get("CHAOS_FAULTS", "").split(",") if name]  # in place of the rounds


@pytest.mark.timeout(600 + 600 * ROUNDS + SIZE // 5)
def test_the_promise_holds_under_chaos(fleet, team, seed, capsys):
    began, rows = time.monotonic(), Delegation.objects

    def say(line):
        with capsys.disabled():
            print(line, flush=True)

    say(f"\nSeed {seed}, {SIZE} jobs; logs in {fleet.folder / 'logs'}")
    with closing(Stack(fleet, team.packages)) as stack, closing(Clients(stack.webs)) as clients:
        storm, timetable, standstills = Storm(stack, team, seed), Timetable(seed, team.echoes), []
        jobs, plan = list(team.jobs(SIZE)), FAULTS or storm.plan(ROUNDS)
        try:
            with clients.sending_steadily(team.conversations()):
                for number, fault in enumerate(plan):
                    clients.send(jobs[number :: len(plan)])
                    running = storm.wait_for_work()
                    work = f"{running} running, {rows.open().count()} open of {rows.count()}"
                    say(f"{time.monotonic() - began:5.0f} s  {number + 1:3}/{len(plan)}  {fault:30}{work}")
                    storm.inject(fault)
            stack.wait_until(stack.tend, "every process is back")
            drain(stack, clients.unanswered, "another job is accepted")
            timetable.finish(stack)
            drain(stack, lambda: rows.open().count() + Turn.objects.open().count(), "more work ends")
        except TimeoutError as error:
            standstills.append(str(error))
        left = stack.shut_down()

    findings = {
        "work went on by itself after every fault": standstills,
        "every request was accepted, or answered 503": clients.surprises,
        "every accepted task is in the ledger once": checker.nothing_is_lost(clients.sent, clients.accepted),
        "all that was not scripted to fail completed, with the right answer": checker.all_ended_as_scripted(team),
        "none is stuck": checker.none_is_stuck(),
        "conversations kept their order": checker.conversations_kept_their_order(clients.sent, team),
        "no finished step ran twice": checker.no_finished_step_ran_twice(team),
        "no non-idempotent call ran twice": checker.no_charge_ran_twice(team),
        "each step found the files of those before it": checker.files_followed_their_steps(team),
        "no workspace exceeded its concurrency": checker.concurrency_was_kept(team),
        "one fire per due time": checker.each_due_time_fired_once(timetable) if timetable.until else ["not checked"],
        "no process died by itself": stack.deaths,
        "no process is left": map(repr, left),
    }
    findings = {promise: list(broken) for promise, broken in findings.items()}
    say("\n".join([f"{time.monotonic() - began:5.0f} s  done", *summary(storm, team, clients, findings)]))

    assert [promise for promise, broken in findings.items() if broken] == []


def drain(stack, count, what):
    """Waits until `count()` is 0, for as long as it keeps falling."""
    while left := count():
        stack.pause(0.5)
        stack.wait_until(lambda: count() < left, what)


def summary(storm, team, clients, findings):
    def column(rows, name):
        return Counter(rows.values_list(name, flat=True))

    tools = Counter(effect["name"] for effect in team.effects.all if effect["name"] != "returned")
    tallies = {
        "Faults": storm.injected,
        "Model faults": team.faults,
        "Met by work": Counter(
            {"outage": team.turned_away, "revoked key": len(team.model.refusals), "bad deploy": team.failed_imports()}
        ),
        "Requests": Counter({"accepted": len(clients.accepted), "retried": clients.retries}),
        "Delegations by origin": column(Delegation.objects, "origin"),
        "Delegations by status": column(Delegation.objects, "status"),
        "Turns by ending": column(Turn.objects, "reason"),
        "Calls": Counter({"model": len(team.answered), **tools}),
        "Fires": column(Fire.objects, "status"),
    }
    for title, tally in tallies.items():
        yield f"{title} ({tally.total()}): " + ", ".join(f"{name} {count}" for name, count in tally.most_common())
    for promise, broken in findings.items():
        yield f"{'BROKEN' if broken else 'held':>8}  {promise}"
        yield from (f"{'':10}- {preview(finding, 400)}" for finding in broken[:10])
