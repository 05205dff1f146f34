import base64
import os

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from delegations import ledger
from molecule.monitoring import traces
from molecule_runtime.scripted import Say, call
from tests.harness.agents import settled, submit, uses


@pytest.fixture
def collector(receiver, monkeypatch):
    for name in [
        name for name in os.environ if name.startswith(("OTEL_", "LANGFUSE_")) or name.lower().endswith("_proxy")
    ]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.url)
    return receiver


def spans_in(posts):
    requests = [ExportTraceServiceRequest.FromString(post.body) for post in posts]
    return [span for request in requests for span in request.resource_spans[0].scope_spans[0].spans]


def values(span):
    return {pair.key: pair.value.string_value or pair.value.int_value for pair in span.attributes}


def test_a_tree_of_delegations_is_one_trace(platform, make_agent, collector):
    boss = make_agent([Say(calls=[call("delegate_task", workspace="member", task="private")]), "done"], "boss")
    make_agent([uses("act", "a"), "did it"], "member", boss)
    traces.export()
    root = settled(submit(boss))
    traces.export()

    spans = {span.span_id: span for span in spans_in(collector.got)}
    assert {span.trace_id for span in spans.values()} == {root.id.bytes}

    def path(span):
        return [*path(spans[span.parent_span_id]), span.name] if span.parent_span_id else [span.name]

    paths = [path(span) for span in spans.values()]
    assert ["invoke_agent boss", "invoke_agent member", "turn 1", "execute_tool act"] in paths
    assert ["invoke_agent boss", "turn 2", "execute_tool delegate_task"] in paths
    chat = next(values(span) for span in spans.values() if span.name == "chat member")
    assert (chat["gen_ai.provider.name"], chat["gen_ai.usage.input_tokens"]) == ("openai", 10)
    assert not any(b"private" in post.body for post in collector.got)


def test_spans_wait_for_a_receiver_that_is_down_and_are_sent_once(workspace, collector):
    traces.export()
    ledger.cancel(submit(workspace).id)
    collector.codes = [503]
    for _ in range(3):
        traces.export()

    refused, taken = collector.got
    assert refused.body == taken.body
    assert values(*spans_in([taken]))["error.type"] == "cancelled"


def test_langfuse_gets_its_own_credentials_and_content_only_when_asked(
    make_workspace, collector, monkeypatch, settings
):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_HEADERS", "x-key=for%20otlp")
    for name, value in {"HOST": collector.url, "PUBLIC_KEY": "pk", "SECRET_KEY": "sk"}.items():
        monkeypatch.setenv(f"LANGFUSE_{name}", value)
    settings.TRACE_CONTENT = True
    traces.export()
    ledger.cancel(submit(make_workspace(secrets={"KEY": "hunter2-hunter2"}), "use hunter2-hunter2").id)
    traces.export()

    otlp, langfuse = collector.got
    assert (otlp.path, otlp.headers["x-key"]) == ("/v1/traces", "for otlp")
    assert langfuse.path == "/api/public/otel/v1/traces"
    assert langfuse.headers["Authorization"] == f"Basic {base64.b64encode(b'pk:sk').decode()}"
    assert "x-key" not in langfuse.headers
    assert values(*spans_in([langfuse]))["input.value"] == "use [secret]"
