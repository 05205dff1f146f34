import mmap
import os
import stat
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from molecule_runtime.workdir import comparing, scanning
from molecule_runtime.workdir.comparing import Difference
from molecule_runtime.workdir.copy import Copy
from molecule_runtime.workdir.nodes import CHUNK_BYTES, Node, Stored, escape, unescape
from molecule_runtime.workdir.restoring import Restoration

NAMES = st.sampled_from(["a", "b", "100%41", "new\nline", " é ", os.fsdecode(b"\xff"), "-", ".git"])
PATHS = st.lists(NAMES, min_size=1, max_size=3).map("/".join)
EDITS = st.one_of(
    st.tuples(st.just("file"), PATHS, st.sampled_from([b"", b"one", b"two"])),
    st.tuples(st.just("folder"), PATHS, st.none()),
    st.tuples(st.just("link"), PATHS, st.sampled_from(["/no/such/place", "../nowhere//x/", os.fsdecode(b"\xfe%")])),
    st.tuples(st.just("mode"), PATHS, st.sampled_from([0o700, 0o755, 0o1777])),
    st.tuples(st.just("gone"), PATHS, st.none()),
)


def store(copy, chunks, ignores=lambda path: False, room=2**40):
    difference = Difference(copy, ignores, room)
    for pack in difference.contents():
        chunks |= pack
    difference.apply()
    return difference


def restore(copy, nodes, chunks):
    restoration = Restoration(copy, nodes)
    restoration.prepare()
    restoration.write([(key, chunks[key]) for key in restoration.places])
    restoration.finish(None)
    return restoration


def edit(root, kind, path, value):
    place = root / path
    if kind == "mode":
        if place.exists():
            place.chmod(value)
        return
    for parent in reversed(Path(path).parents):
        if not (root / parent).is_dir():
            scanning.remove(root / parent)
            (root / parent).mkdir()
    if not (kind == "file" and place.is_file()):
        scanning.remove(place)
    if kind == "file":
        place.write_bytes(value)
    elif kind == "folder":
        place.mkdir()
    elif kind == "link":
        os.symlink(value, place)  # noqa: PTH211


def seen(root):
    def content(place):
        return os.readlink(place) if place.is_symlink() else place.is_file() and place.read_bytes()  # noqa: PTH115

    places = [Path(top, name) for top, folders, files in os.walk(root) for name in folders + files]
    return {str(place.relative_to(root)): (place.lstat().st_mode, content(place)) for place in places}


@pytest.fixture
def copies(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
    return Copy(tmp_path / "a"), Copy(tmp_path / "b")


@pytest.mark.parametrize("watch_above", [0, 1000])
@settings(max_examples=60, deadline=None)
@given(steps=st.lists(st.lists(EDITS, max_size=5), min_size=1, max_size=6), unfinished=st.lists(EDITS, max_size=4))
def test_every_step_can_be_restored_exactly_over_whatever_is_there(watch_above, steps, unfinished):
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(comparing, "WATCH_ABOVE", watch_above):
        copy, chunks, history = Copy(Path(folder)), {}, []
        for step in steps:
            for each in step:
                edit(copy.root, *each)
            store(copy, chunks)
            sent = Stored(nodes={escape(path): node for path, node in copy.nodes.items()}).model_dump_json()
            history.append((seen(copy.root), Stored.model_validate_json(sent).nodes))
        for expected, nodes in reversed(history):
            for each in unfinished:
                edit(copy.root, *each)
            restore(copy, {unescape(path): node for path, node in nodes.items()}, chunks)
            assert seen(copy.root) == expected
            assert store(copy, chunks).nodes == {}


def test_only_the_changed_part_of_a_large_file_is_stored_again(copies):
    (copy, other), chunks = copies, {}
    (copy.root / "log").write_bytes(content := os.urandom(2 * CHUNK_BYTES + 10))
    store(copy, chunks)
    (copy.root / "log").write_bytes(content + b"more")

    store(copy, added := {})

    assert [len(chunk) for chunk in added.values()] == [14]
    restore(other, copy.nodes, chunks | added)
    assert (other.root / "log").read_bytes() == content + b"more"
    assert (other.root / "log").stat().st_mtime_ns == (copy.root / "log").stat().st_mtime_ns


def test_an_edit_that_keeps_the_size_and_the_time_is_found(copies):
    copy, _ = copies
    (place := copy.root / "file").write_text("one")
    store(copy, {})
    before = place.stat()
    place.write_text("two")
    os.utime(place, ns=(before.st_atime_ns, before.st_mtime_ns))

    assert list(store(copy, {}).nodes) == ["file"]


def test_in_a_large_workdir_only_touched_files_are_looked_at_and_no_write_is_missed(copies, monkeypatch):
    copy, _ = copies
    monkeypatch.setattr(comparing, "WATCH_ABOVE", 0)
    monkeypatch.setattr(scanning, "TICK_NS", 0)
    (copy.root / "deep").mkdir()
    for name in ("deep/plain", "deep/gone", "mapped", "linked"):
        (copy.root / name).write_text("one")
        os.utime(copy.root / name, ns=(1, 1))
    store(copy, {})

    with mock.patch.object(scanning, "scan", side_effect=AssertionError), (copy.root / "mapped").open("r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
        (copy.root / "deep/plain").write_text("other")
        (copy.root / "deep/gone").rename(copy.root / "new")
        assert sorted(store(copy, {}).nodes) == ["deep/gone", "deep/plain", "new"]
        assert store(copy, {}).nodes == {}
        mapping[:] = b"two"
        assert list(store(copy, {}).nodes) == ["mapped"]

    (copy.root / "deep/alias").hardlink_to(copy.root / "linked")
    (copy.root / "deep/alias").write_text("other")
    assert sorted(store(copy, {}).nodes) == ["deep/alias", "linked"]


def test_what_a_link_leads_to_is_neither_read_nor_written(copies, tmp_path):
    (copy, other), chunks = copies, {}
    (outside := tmp_path / "outside").mkdir()
    (outside / "key").write_text("secret")
    (copy.root / "way").symlink_to(outside)
    store(copy, chunks)

    restore(other, copy.nodes | {"way/planted": Node("file", 0o644)}, chunks)

    assert (chunks, list(copy.nodes), seen(outside).keys()) == ({}, ["way"], {"key"})


def test_a_pipe_and_what_is_ignored_are_left_out_and_named(copies):
    copy, other = copies
    os.mkfifo(copy.root / "pipe")
    (copy.root / "cache/deep").mkdir(parents=True)
    store(copy, {}, ignores=lambda path: path == "cache/")

    assert restore(other, copy.nodes, {}).absent == ["cache", "pipe"]
    assert restore(copy, copy.nodes, {}).absent == []
    assert (copy.root / "cache/deep").is_dir()


def test_files_and_folders_that_shut_out_their_owner_keep_their_modes(copies):
    (copy, other), chunks = copies, {}
    (copy.root / "shut").mkdir()
    (copy.root / "shut/file").write_text("inside")
    (copy.root / "shut/file").chmod(0)
    (copy.root / "shut").chmod(0)

    store(copy, chunks)
    restore(other, copy.nodes, chunks)

    for root in (copy.root, other.root):
        for place in (root / "shut", root / "shut/file"):
            assert stat.S_IMODE(place.stat().st_mode) == 0
            place.chmod(0o700)
        assert place.read_text() == "inside"


def test_where_there_is_no_room_the_largest_and_the_deepest_are_left_out(copies, monkeypatch):
    copy, _ = copies
    monkeypatch.setattr(comparing, "MOST_NODES", 3)
    (copy.root / "folder").mkdir()
    for name, size in (("small", 10), ("large", 100), ("folder/deep", 1)):
        (copy.root / name).write_bytes(b"x" * size)

    assert store(copy, {}, room=50).no_room_for == ["large", "folder/deep"]
    assert [path for path in sorted(copy.nodes) if path in copy] == ["folder", "small"]


@pytest.mark.parametrize("path", ["", "/etc/passwd", "../up", "a/../../up", "a//b", "%2E%2E/up", "a%2Fb", "a%00"])
def test_a_path_that_is_not_plainly_inside_is_refused(path):
    with pytest.raises(ValidationError):
        Stored(nodes={path: Node("file")})
