"""`make chaos`. The seed fixes the work and the order of the faults; where each strikes is up to the machine."""

import os
import time
from collections import Counter
from contextlib import closing, suppress

import pytest

from delegations.models import Delegation, Turn
from scheduler.models import Fire
from tests.chaos import checker
from tests.chaos.demand import Clients, Timetable
from tests.chaos.storm import Storm
from tests.harness import wait_until

SIZE = int(os.environ.get("CHAOS_SIZE", "2000"))
ROUNDS = max(1, SIZE // 400)
PATIENCE_S = 120 + SIZE // 10


@pytest.mark.timeout(240 + 90 * ROUNDS + 3 * PATIENCE_S)
def test_the_promise_holds_under_chaos(fleet, team, seed, capsys):
    began = time.monotonic()
    storm = Storm(fleet, seed)
    timetable = Timetable(seed, team.echoes)
    jobs, plan = team.jobs(SIZE), storm.plan(ROUNDS)

    with closing(Clients(storm.webs)) as clients:
        for number, fault in enumerate(plan):
            clients.send(jobs[number :: len(plan)])
            storm.inject(fault)
        wait_until(storm.tend, PATIENCE_S)
        clients.finish(PATIENCE_S)
    timetable.finish(PATIENCE_S)
    with suppress(pytest.fail.Exception):  # the checker names what is left
        wait_until(lambda: storm.tend() and at_rest(), PATIENCE_S)
    left = storm.shut_down()

    findings = {
        "every request was accepted, or answered 503": clients.surprises,
        "every delegation is final, or stuck with a reason": checker.nothing_is_lost(clients.accepted),
        "no finished step ran twice": checker.no_finished_step_ran_twice(team),
        "no non-idempotent call ran twice": checker.no_charge_ran_twice(team),
        "no workspace exceeded its concurrency": checker.concurrency_was_kept(team),
        "one fire per due time": checker.each_due_time_fired_once(timetable),
        "no process died by itself": storm.deaths,
        "no process is left": map(repr, left),
    }
    findings = {promise: list(broken) for promise, broken in findings.items()}
    with capsys.disabled():
        print(f"\n\nSeed {seed}, {SIZE} jobs, {time.monotonic() - began:.0f} s; logs in {fleet.folder / 'logs'}")
        print(*summary(storm, team, clients, findings), sep="\n")

    assert not any(findings.values())
    assert len(clients.accepted) == SIZE
    # Giving up on everything would keep every promise above.
    assert Delegation.objects.filter(status="completed").count() > 0.9 * Delegation.objects.count()


def at_rest():
    return not Delegation.objects.in_flight().exists() and not Turn.objects.open().exists()


def summary(storm, team, clients, findings):
    def column(rows, name):
        return Counter(rows.values_list(name, flat=True))

    tools = Counter(effect["name"] for effect in team.effects.all if effect["name"] != "returned")
    tallies = {
        "Faults": storm.injected,
        "Model faults": team.faults,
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
        yield from (f"{'':10}- {finding}" for finding in broken[:10])
