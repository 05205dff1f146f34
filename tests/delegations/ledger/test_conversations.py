"""A conversation runs in order, and a message reads no more of it than it needs."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from delegations import ledger
from delegations.features import retrying
from delegations.features.approvals import questions
from delegations.ledger import status
from delegations.ledger.turns.history import history_of
from delegations.models import Status
from molecule.monitoring import attention
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.kernel.transcript import Head, Input, Reply, Summary
from tests.harness.agents import settled, submit
from tests.harness.turns import claim, end


@pytest.fixture
def desk(make_workspace):
    return make_workspace(max_concurrent_tasks=5)


@pytest.mark.parametrize("named", [True, False], ids=["named", "begun without a name"])
def test_a_later_message_waits_until_the_earlier_one_is_final(desk, named):
    first = submit(desk, context_id="chat" if named else "")
    second, third = (submit(desk, context_id=first.conversation, priority=priority) for priority in (60, 70))
    unrelated = submit(desk, context_id="other")

    lease = claim(desk)
    assert (lease.delegation, claim(desk).delegation, claim(desk)) == (first, unrelated, None)
    questions.ask(first.id, "Which day?")
    assert (end(lease, Reason.WAITING).status, claim(desk)) == ("waiting", None)
    questions.answer(first.id, "Friday.")
    assert end(claim(desk)) == first

    assert (end(claim(desk), Reason.CHECKPOINT), end(claim(desk), Reason.ERROR)) == (second, second)
    assert claim(desk).delegation == third


def test_the_same_context_from_another_source_is_another_conversation(cast):
    type(cast.alice).objects.update(max_concurrent_tasks=2)
    rows = [submit(cast.alice, context_id="chat", source_id=source) for source in (None, cast.bob.id)]
    assert [claim(cast.alice).delegation for _ in rows] == rows


def test_a_stuck_message_says_which_ones_wait_behind_it(desk, api):
    first, *later = (submit(desk, context_id="chat") for _ in range(3))
    status.move(claim(desk).delegation.id, Status.STUCK, "It hangs.", turn=1)

    assert claim(desk) is None
    shown = api.get(f"/delegations/{first.id}").json()
    assert shown["waiting_behind"] == [str(row.id) for row in later]
    assert str(first.id) in api.get(f"/delegations/{later[1].id}").json()["warning"]
    assert "wait behind it" in attention.groups()[0].needs[0].reason

    again = retrying.retry(first.id, from_step=0)
    assert end(claim(desk)) == again
    ledger.cancel(later[0].id)
    assert claim(desk).delegation == later[1]


def converse(desk, *entries, task="hi"):
    submit(desk, task, context_id="chat")
    lease = claim(desk)
    for position, entry in enumerate(entries, 1):
        lease.save(entry, Head(entries=position))
    end(lease, result="hello")


def next_history(desk):
    submit(desk, context_id="chat")
    lease = claim(desk)
    with CaptureQueriesContext(connection) as queries:
        history = history_of(lease.delegation)
    ledger.cancel(lease.delegation.id)
    end(lease, Reason.CANCELLED)
    return [entry.text for entry in history if isinstance(entry, Input)], len(queries)


def test_a_long_conversation_is_read_whole_in_a_few_queries_and_after_a_summary_only_from_there(desk):
    for n in range(90):
        converse(desk, Reply(text="hello"), task=f"m{n}")
    asked, queries = next_history(desk)
    assert (asked, queries <= 8) == ([f"m{n}" for n in range(90)], True)

    converse(desk, Summary(text="So far.", keep=4), Reply(text="hello"), task="long")
    assert next_history(desk) == (["m89", "work", "long"], 2)


def test_the_summary_of_a_retry_hides_no_message_that_it_did_not_see(desk):
    first = submit(desk, "first", context_id="chat")
    (lease := claim(desk)).save(Summary(text="So far."), Head(entries=1))
    end(lease, Reason.ERROR)
    converse(desk, Reply(text="hello"), task="second")
    retrying.retry(first.id)
    end(claim(desk))

    assert next_history(desk)[0] == ["second", "first"]


def test_a_runtime_that_reads_no_history_is_sent_none(platform, make_workspace):
    echo = make_workspace()
    first = settled(submit(echo, context_id="chat"))
    first.entries.create(position=0, turn=1, kind="reply", data="Reading this would fail.")
    assert settled(submit(echo, "again", context_id="chat")).result == "again"
