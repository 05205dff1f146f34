"""An ended delegation as OpenTelemetry spans, by the GenAI conventions.

Ids are derived from the ledger's, so a tree is one trace whichever workers ran it, and however often they died.
"""

import hashlib
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from delegations.models import Delegation, Entry
from molecule_runtime.kernel import transcript
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.text import Masker, preview
from workspaces.setup import secrets

LONGEST_CONTENT = 4000


def attributes(values: dict[str, Any]) -> list[KeyValue]:
    return [
        KeyValue(key=key, value=AnyValue(int_value=v) if isinstance(v, int) else AnyValue(string_value=str(v)))
        for key, v in values.items()
        if v not in (None, "")
    ]


class SpanBuilder:
    """Makes the spans of one delegation, whose target, turns and entries are already fetched."""

    def __init__(self, delegation: Delegation) -> None:
        self.delegation = delegation
        self.trace_id = (delegation.root_id or delegation.id).bytes
        self.mask: Masker | None = secrets.masker(delegation.target_id) if settings.TRACE_CONTENT else None
        self.calls: dict[str, transcript.Call] = {}

    def spans(self) -> Iterator[Span]:
        row = self.delegation
        yield self._span(
            f"invoke_agent {row.target.name}",
            (_id(row.id), _id(row.parent_id) if row.parent_id else b""),
            (row.created_at, row.finished_at),
            {
                "gen_ai.operation.name": "invoke_agent",
                "gen_ai.agent.id": row.target_id,
                "gen_ai.agent.name": row.target.name,
                "gen_ai.conversation.id": row.conversation,
                "molecule.outcome": row.outcome,
                **self._content({"input.value": row.task, "output.value": row.result}),
            },
            error=(row.outcome, row.error) if row.error else None,
        )
        for turn in row.turn_set.all():
            sound = not turn.reason or turn.reason in (Reason.OK, Reason.DRY_RUN) or _blameless(turn.reason)
            yield self._span(
                f"turn {turn.number}",
                (_id(row.id, "turn", turn.number), _id(row.id)),
                (turn.started_at, turn.ended_at or row.finished_at),
                {"molecule.turn.ended_because": turn.reason, "molecule.worker": turn.worker},
                error=None if sound else (turn.reason, turn.detail),
            )
        for entry in sorted(row.entries.all(), key=lambda entry: entry.position):
            spans = list(self._step(entry))
            yield from spans if entry.turn else ()  # what a retry took over is in the trace of the earlier try

    def _step(self, entry: Entry) -> Iterator[Span]:
        step = entry.content
        ids = _id(self.delegation.id, "step", entry.position), _id(self.delegation.id, "turn", entry.turn)
        times = entry.created_at - timedelta(seconds=getattr(step, "seconds", 0)), entry.created_at
        if isinstance(step, transcript.Reply | transcript.Summary):
            self.calls.update({call.id: call for call in getattr(step, "calls", ())})
            provider, colon, model = step.model.partition(":")
            values = {
                "gen_ai.operation.name": "chat",
                "gen_ai.provider.name": provider if colon else "",
                "gen_ai.request.model": model or provider,
                "gen_ai.usage.input_tokens": step.usage.input_tokens,
                "gen_ai.usage.output_tokens": step.usage.output_tokens,
                **self._content({"output.value": step.text}),
            }
            yield self._span(f"chat {model or provider}".strip(), ids, times, values, kind=Span.SPAN_KIND_CLIENT)
        elif isinstance(step, transcript.Result):
            arguments = self.calls[step.id].arguments if step.id in self.calls else ""
            values = {
                "gen_ai.operation.name": "execute_tool",
                "gen_ai.tool.name": step.name,
                "gen_ai.tool.call.id": step.id,
                **self._content({"gen_ai.tool.call.arguments": arguments, "gen_ai.tool.call.result": step.content}),
            }
            error = None if step.status == "ok" else (step.status, "")
            yield self._span(f"execute_tool {step.name}", ids, times, values, error=error)

    def _span(
        self,
        name: str,
        ids: tuple[bytes, bytes],
        times: tuple[datetime, datetime | None],
        values: dict[str, Any],
        *,
        error: tuple[str, str] | None = None,
        kind: Span.SpanKind.ValueType = Span.SPAN_KIND_INTERNAL,
    ) -> Span:
        values |= {"molecule.delegation.id": self.delegation.id, "error.type": error and error[0]}
        return Span(
            trace_id=self.trace_id,
            span_id=ids[0],
            parent_span_id=ids[1],
            name=name,
            kind=kind,
            start_time_unix_nano=int(times[0].timestamp() * 1e9),
            end_time_unix_nano=int((times[1] or times[0]).timestamp() * 1e9),
            attributes=attributes(values),
            status=Status(code=Status.STATUS_CODE_ERROR, message=error[1]) if error else None,
        )

    def _content(self, texts: dict[str, str]) -> dict[str, str]:
        return {key: preview(self.mask(text), LONGEST_CONTENT) for key, text in texts.items()} if self.mask else {}


def _blameless(reason: str) -> bool:
    return reason in set(Reason) and Reason(reason).blameless


def _id(delegation_id: UUID, *part: object) -> bytes:
    return hashlib.blake2b(f"{delegation_id}{part}".encode(), digest_size=8).digest()
