from hypothesis import given
from hypothesis import strategies as st

from molecule_runtime.runner import frames


@given(chunks=st.lists(st.lists(st.binary(max_size=20), max_size=3), max_size=4), piece=st.integers(1, 50))
def test_frames_and_their_raw_bytes_arrive_whole_however_they_are_cut(chunks, piece):
    sent = b"".join(frames.encode(text="[1]\n", raw=list(map(memoryview, each))) for each in chunks)
    decoder = frames.Decoder()

    received = [frame for at in range(0, len(sent), piece) for frame in decoder.feed(sent[at : at + piece])]

    assert received == [{"text": "[1]\n", "raw": each} for each in chunks]
