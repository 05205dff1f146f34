import json
from datetime import UTC

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from langchain_core.messages import HumanMessage

from molecule_runtime.adapters.frameworks.drivers.langgraph.values import ValueStore

texts = st.text() | st.lists(st.sampled_from(["a" * 150, "b\n", "\r\n"])).map("".join)
leaves = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | texts | st.binary()
objects = st.uuids() | st.datetimes(timezones=st.just(UTC)) | st.sets(st.integers(0, 9)) | texts.map(HumanMessage)
keys = texts | st.integers(0, 9)
values = st.recursive(leaves | objects, lambda inner: st.lists(inner) | st.dictionaries(keys, inner), max_leaves=8)


@settings(deadline=None, database=None, max_examples=40, suppress_health_check=[HealthCheck.too_slow])
@given(st.lists(values, max_size=5))
def test_what_is_stored_comes_back_in_another_process(growing):
    writer, reader = ValueStore(), ValueStore()
    for length in range(len(growing) + 1):
        tree, parts = json.loads(json.dumps([writer.put(growing[:length]), writer.take_new()], allow_nan=False))
        reader.parts |= parts
        assert reader.get(tree) == growing[:length]
