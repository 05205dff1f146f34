import uuid

import pytest
from django.db import transaction

from workspaces.errors import Refused
from workspaces.setup import lifecycle
from workspaces.state import status, tree


def test_siblings_and_whole_lines_may_talk_but_not_uncles_or_other_roots(cast):
    allowed = {(a.name, b.name) for a in vars(cast).values() for b in vars(cast).values() if tree.may_talk(a.id, b.id)}
    pairs = {("boss", "alice"), ("boss", "bob"), ("boss", "intern"), ("alice", "bob"), ("alice", "intern")}
    assert allowed == pairs | {(b, a) for a, b in pairs} | {(name, name) for name in vars(cast)}
    assert allowed == {(a.name, b.name) for a in vars(cast).values() for b in tree.reachable(a)}


def test_nobody_talks_to_a_removed_or_unknown_workspace(cast):
    status.remove(cast.bob.id)
    assert not tree.may_talk(cast.alice.id, cast.bob.id)
    assert not tree.may_talk(cast.alice.id, uuid.uuid4())
    assert list(tree.peers(cast.alice)) == [cast.boss, cast.intern]


def test_a_move_takes_the_descendants_along(cast):
    lifecycle.update(cast.alice.id, parent_id=cast.outsider.id)
    assert tree.ancestors(cast.intern.id) == [cast.alice.id, cast.outsider.id]
    assert tree.descendants(cast.boss.id) == [cast.bob.id]


def test_a_move_that_makes_a_cycle_is_refused(cast):
    for parent in (cast.boss, cast.intern):
        with pytest.raises(Refused, match="cycle"):
            lifecycle.update(cast.boss.id, parent_id=parent.id)


def test_the_depth_limit_counts_what_a_move_brings_along(cast, make_workspace, settings):
    settings.MAX_TREE_DEPTH = 3
    with pytest.raises(Refused, match="more than 3 levels"):
        make_workspace(parent=cast.intern)
    with pytest.raises(Refused, match="more than 3 levels"):
        lifecycle.update(cast.alice.id, parent_id=cast.bob.id)
    assert lifecycle.update(cast.outsider.id, parent_id=cast.bob.id).parent_id == cast.bob.id


def test_two_moves_at_once_cannot_make_a_cycle(meanwhile, until_blocked, cast):
    with transaction.atomic():
        lifecycle.update(cast.alice.id, parent_id=cast.bob.id)
        rival = meanwhile(lifecycle.update, cast.bob.id, parent_id=cast.intern.id)
        until_blocked()
    with pytest.raises(Refused, match="cycle"):
        rival.result()
