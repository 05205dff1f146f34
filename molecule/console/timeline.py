"""A delegation's timeline: its turns, its transcript and its events, merged in the order in which they happened."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any
from uuid import UUID

from django.db.models import Q
from django.utils import timezone

from delegations.features.workdirs.reading import Summary
from delegations.models import Delegation, Entry, Turn
from delegations.models.delegation import RUNNING
from molecule.console import workdirs
from molecule.monitoring.queries import with_preview
from molecule_runtime.kernel import transcript
from molecule_runtime.kernel.rewinding import STEPS
from molecule_runtime.text import preview
from workspaces.models import Event

PAGE = 200  # entries of the transcript
RELATIVES = 200
STREAMED = 2000  # pieces of output
ROUTING_KEYS = ("turn", "status", "delegation_id", "source_id", "target_id")  # of a payload, and not shown
# Told better by the turns and the transcript.
REDUNDANT = Q(name__in=["DELEGATION_OUTPUT", "DELEGATION_STEP"]) | Q(
    payload__status__in=RUNNING, name="DELEGATION_STATUS"
)


@dataclass
class Moment:
    """One line of the timeline."""

    key: str
    at: datetime
    kind: str  # turn, ending, model, tool, nudge, note or event
    title: str
    summary: str = ""
    state: str = ""
    seconds: float | None = None
    tokens: tuple[int, int] = (0, 0)
    details: dict[str, str] = field(default_factory=dict)
    turn: int = 0
    step: int = 0
    span: tuple[float, float] | None = None  # where it starts in its turn and how much of it it takes, in per cent
    position: int | None = None  # of its entry
    files: Summary | None = None  # what it changed in the workdir


@dataclass
class Timeline:
    moments: list[Moment]
    earlier: int  # the position before which there is more, or 0


def timeline(delegation: Delegation, before: int | None = None, with_files: bool = False) -> Timeline:
    """Return the latest page of the transcript, or the one before that position, with all that happened meanwhile."""
    stored = delegation.entries.exclude(kind="state").order_by("-position")
    newest = list((stored if before is None else stored.filter(position__lt=before))[: PAGE + 1])
    entries, more = newest[:PAGE][::-1], len(newest) > PAGE
    turns = list(delegation.turn_set.order_by("-number")[:PAGE])
    events = Event.objects.filter(delegation_id=delegation.id).exclude(REDUNDANT).order_by("-id")
    if before is not None and entries:
        events = events.filter(created_at__lte=entries[-1].created_at)
    shown_events = list(events[:PAGE])[::-1]

    steps = list(_steps(entries, _step_numbers(delegation, entries), delegation))
    if with_files:
        steps += _add_files(steps, delegation, entries[0].position if more else 0, before)
    _set_spans(steps, {turn.number: turn for turn in turns})
    around = [*(moment for turn in turns for moment in _of_turn(turn)), *_of_events(shown_events, turns)]
    if more:
        around = [moment for moment in around if moment.at >= entries[0].created_at]
    if before is not None and entries:
        around = [moment for moment in around if moment.at <= entries[-1].created_at]
    return Timeline(sorted([*around, *steps], key=lambda moment: moment.at), entries[0].position if more else 0)


def streamed(delegations: Iterable[Delegation]) -> dict[UUID, str]:
    """Return what each running delegation has said since its last finished step."""
    running = [row.id for row in delegations if row.status in RUNNING]
    events = Event.objects.filter(delegation_id__in=running).order_by("-id")
    pieces: dict[UUID | None, list[str]] = defaultdict(list)
    closed = set()
    for delegation_id, name, payload in events.values_list("delegation_id", "name", "payload")[:STREAMED]:
        if name == "DELEGATION_OUTPUT" and delegation_id not in closed:
            pieces[delegation_id].append(payload.get("text", ""))
        elif name == "DELEGATION_STATUS" or payload.get("calls"):
            closed.add(delegation_id)
    return {delegation_id: "".join(reversed(texts)) for delegation_id, texts in pieces.items() if delegation_id}


def family(delegation: Delegation) -> list[tuple[int, Delegation]]:
    """Return its whole tree, parents before their children, each with its depth; empty when it stands alone."""
    root_id = delegation.root_id or delegation.id
    tree = Delegation.objects.filter(Q(pk=root_id) | Q(root_id=root_id))
    rows = list(with_preview(tree).order_by("created_at")[:RELATIVES])
    known = {row.id for row in rows}
    children = defaultdict(list)
    for row in rows:
        children[row.parent_id if row.parent_id in known else None].append(row)

    def below(parent_id: UUID | None, depth: int) -> Iterator[tuple[int, Delegation]]:
        for child in children[parent_id]:
            yield depth, child
            yield from below(child.id, depth + 1)

    return list(below(None, 0)) if len(rows) > 1 else []


def _step_numbers(delegation: Delegation, shown: list[Entry]) -> dict[int, int]:
    """Map each step's position to its number, which is how many steps a retry must keep to go on after it."""
    earlier = delegation.entries.filter(kind__in=STEPS, position__lt=shown[0].position if shown else 0).count()
    return {entry.position: n for n, entry in enumerate((e for e in shown if e.kind in STEPS), earlier + 1)}


def _steps(entries: list[Entry], numbers: dict[int, int], delegation: Delegation) -> Iterator[Moment]:
    """Yield the moments of a transcript. A tool call is one, made of its arguments, its start and its result."""
    arguments: dict[str, str] = {}
    unfinished: dict[str, Moment] = {}
    for entry in entries:
        moment = Moment(f"entry-{entry.position}", entry.created_at, "note", "", turn=entry.turn)
        moment.position = entry.position
        moment.step = numbers.get(entry.position, 0)
        match content := entry.content:
            case transcript.Reply():
                arguments |= {call.id: call.arguments for call in content.calls}
                moment.kind, moment.title, moment.seconds = "model", content.model or "Model", content.seconds
                moment.summary = content.text or f"Calls {', '.join(call.name for call in content.calls)}"
                moment.tokens = (content.usage.input_tokens, content.usage.output_tokens)
                moment.details = {"Reply": content.text} if content.text else {}
            case transcript.Started() | transcript.Result():
                if content.place:
                    arguments.setdefault(content.id, content.place.arguments)
                given = arguments.get(content.id, "")
                moment.kind, moment.title, moment.summary = "tool", content.name, given
                moment.key, moment.details = f"call-{entry.position}", {"Arguments": given}
                if earlier := unfinished.pop(content.id, None):
                    moment.key = earlier.key
                if isinstance(content, transcript.Started):
                    live = delegation.status in RUNNING and entry.turn == delegation.turns
                    moment.state = "running" if live else "unfinished"
                    unfinished[content.id] = moment
                    continue
                moment.state, moment.seconds = content.status, content.seconds
                moment.details["Result"] = content.content
            case transcript.Nudge():
                moment.kind, moment.title, moment.summary = "nudge", "Nudged", content.text
            case transcript.Summary(restores=True):
                moment.title, moment.summary = "Summary withdrawn", "The server refused the shorter conversation too."
            case transcript.Summary():
                moment.title, moment.details = "Conversation summarised", {"Summary": content.text}
                moment.tokens = (content.usage.input_tokens, content.usage.output_tokens)
            case transcript.PhaseDone():
                moment.title, moment.details = f"Phase {content.name} done", {"Output": content.output}
            case transcript.Input():
                moment.title, moment.summary, moment.details = "Input", content.text, {"Input": content.text}
        if moment.details:
            moment.summary = preview(moment.summary)
        yield moment
    yield from unfinished.values()


def _add_files(steps: list[Moment], delegation: Delegation, start: int, end: int | None) -> list[Moment]:
    """Tell each step what it changed in the workdir. Returns new moments for the entries that have none."""
    made = delegation.snapshots.filter(position__gte=start).order_by("-position")
    snapshots = dict((made if end is None else made.filter(position__lt=end)).values_list("id", "position")[:PAGE])
    changed: dict[Any, Summary] = {
        snapshots[key]: summary for key, summary in workdirs.summaries(snapshots).items() if summary.paths
    }
    for step in steps:
        step.files = changed.pop(step.position, None)
    return [
        Moment(f"files-{position}", at, "note", "Files changed", position=position, files=changed[position])
        for position, at in delegation.entries.filter(position__in=list(changed)).values_list("position", "created_at")
    ]


def _set_spans(steps: list[Moment], turns: dict[int, Turn]) -> None:
    for step in steps:
        if step.seconds is not None and (turn := turns.get(step.turn)):
            length = max(((turn.ended_at or timezone.now()) - turn.started_at).total_seconds(), 0.001)
            end = min((step.at - turn.started_at).total_seconds(), length)
            start = max(end - step.seconds, 0)
            step.span = (100 * start / length, 100 * (end - start) / length)


def _of_turn(turn: Turn) -> Iterator[Moment]:
    resumed = f"Resumed after step {turn.steps_before}" if turn.steps_before else "Started"
    yield Moment(
        f"turn-{turn.number}",
        turn.started_at,
        "turn",
        f"Turn {turn.number}",
        f"{resumed} on {turn.worker}" if turn.worker else resumed,
        state="" if turn.ended_at else "running",
        seconds=((turn.ended_at or timezone.now()) - turn.started_at).total_seconds(),
        tokens=(turn.input_tokens, turn.output_tokens),
    )
    if turn.ended_at:
        yield Moment(
            f"end-{turn.number}", turn.ended_at, "ending", f"Turn {turn.number} ended", turn.detail, turn.reason
        )


def _of_events(events: list[Event], turns: list[Turn]) -> Iterator[Moment]:
    endings = {turn.ended_at for turn in turns}
    for event in events:
        payload, title = event.payload, event.name.removeprefix("DELEGATION_").replace("_", " ").capitalize()
        moment = Moment(f"event-{event.id}", event.created_at, "event", title, event.reason)
        if event.name == "DELEGATION_NOTE":
            fields = {key: value for key, value in payload.items() if key not in ROUTING_KEYS}
            moment.title = event.reason.replace("_", " ").capitalize()
            moment.summary = preview(", ".join(f"{key}: {value}" for key, value in fields.items()), 1000)
        elif event.name in ("DELEGATION_STATUS", "DELEGATION_COMPLETE", "DELEGATION_FAILED"):
            if event.created_at in endings and payload.get("status") != "stuck":
                continue  # the same statement ended a turn, which says it all
            moment.title, moment.state = "Became", payload.get("status", "")
        else:
            parts = (payload.get("action"), payload.get("text"), payload.get("decided_by"), event.reason)
            moment.summary = " · ".join(preview(str(part)) for part in parts if part)
        yield moment
