import gzip
import io
import tarfile

import pytest

from workspaces.errors import Refused, TooLarge
from workspaces.setup import archives


def entry(name, kind=tarfile.REGTYPE, **fields):
    member = tarfile.TarInfo(name)
    member.type = kind
    for field, value in fields.items():
        setattr(member, field, value)
    return member


def link(name, target):
    return entry(name, tarfile.SYMTYPE, linkname=target)


def archive_of(*members):
    """The headers alone: what is refused by its header is never read."""
    return gzip.compress(b"".join(member.tobuf() for member in members) + bytes(1024))


@pytest.fixture
def unpack(tmp_path):
    (tmp_path / "in").mkdir()
    yield lambda content: archives.unpack(io.BytesIO(content), tmp_path / "in", 1000)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ([entry("../out")], "lies outside"),
        ([entry("a/../../out")], "lies outside"),
        ([link("a", "..")], "leads outside"),
        ([link("a", "/")], "leads outside"),
        ([link("d/up", ".."), link("a", "d/up/..")], "leads outside"),
        ([link("a", ".."), entry("a/out")], "also holds files"),
        ([entry("a"), entry("a/b/c")], "also holds files"),
        ([entry("a"), entry("a")], "given twice"),
        ([entry(".")], "given twice"),
        ([entry("a"), entry("b", tarfile.LNKTYPE, linkname="a")], "hard link"),
        ([entry("a", tarfile.CHRTYPE)], "device"),
        ([entry("a", tarfile.FIFOTYPE)], "pipe"),
        ([entry("a/" * 100 + "b")], "too long"),
        ([entry("a", size=10**15)], "more than 1000 bytes"),
        ([entry("a", pax_headers={"comment": "x" * 10**6})], "header"),
    ],
)
def test_an_archive_that_escapes_or_is_too_large_is_refused(unpack, members, cause):
    with pytest.raises(Refused, match=cause):
        unpack(archive_of(*members))


def test_an_absolute_path_is_refused(unpack, tmp_path):
    with pytest.raises(Refused, match="lies outside"):
        unpack(archive_of(entry(str(tmp_path / "out"))))


def test_too_many_files_are_refused(unpack, monkeypatch):
    monkeypatch.setattr(archives, "MOST_VERSION_FILES", 5)
    with pytest.raises(TooLarge, match="more than 5 files"):
        unpack(archive_of(entry("a/b/c/d"), entry("e/f")))


@pytest.mark.parametrize("content", [b"", b"text", gzip.compress(b"text"), archive_of(entry("a"))[:-4]], ids=len)
def test_what_is_no_whole_archive_is_refused(unpack, content):
    with pytest.raises(Refused, match="not a whole gzipped tar"):
        unpack(content)
