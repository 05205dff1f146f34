"""Follows one delegation to its end, across restarts of the platform."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any, TypeVar

from molecule.cli.client import Client, Unavailable
from molecule.cli.terminal import note, one_line

T = TypeVar("T")
Event = dict[str, Any]

SETTLED = {"completed", "failed", "cancelled", "stuck"}
GIVE_UP_AFTER_S = 300
RETRY_S = 0.5


def follow(client: Client, delegation_id: str, on_event: Callable[[Event], None]) -> dict[str, Any]:
    """Pass each event to `on_event` once, and return the delegation when it is final, stuck or held."""
    path, last_id = f"/delegations/{delegation_id}", ""
    seen: set[str] = set()  # a resumed stream may repeat its last events

    def listen() -> dict[str, Any]:
        nonlocal last_id
        with closing(client.events(f"{path}/events", last_id)) as events:
            for event in events:
                last_id = str(event["id"])
                if last_id in seen:
                    continue
                seen.add(last_id)
                on_event(event)
                if _may_end_following(event):
                    break
        return dict(client.get(path))  # the row decides: a replayed "stuck" may have been retried since

    while True:
        delegation = with_retries(listen, progress=lambda: last_id)
        if delegation["status"] in SETTLED or delegation.get("held"):
            return delegation
        time.sleep(RETRY_S)


def with_retries(attempt: Callable[[], T], progress: Callable[[], str] = str) -> T:
    """Call `attempt` again while the platform is unavailable, until nothing has moved for GIVE_UP_AFTER_S."""
    reached, deadline = None, 0.0
    while True:
        try:
            return attempt()
        except Unavailable as error:
            if reached != progress():
                reached, deadline = progress(), time.monotonic() + GIVE_UP_AFTER_S
                note(f"{error.message} Trying again.", "yellow")
            elif time.monotonic() > deadline:
                raise
        time.sleep(RETRY_S)


def show_event(event: Event) -> None:
    payload = event["payload"]
    if event["event"] == "DELEGATION_STEP":
        words = [payload.get(key) for key in ("kind", "of", "name", "preview")]
        note("  " + "  ".join(one_line(word, 100) for word in words if word), style="")
    elif event["event"] == "DELEGATION_NOTE" and payload.get("why"):
        words = [event["reason"].replace("_", " "), payload.get("how") or payload.get("model"), payload["why"]]
        note("  " + "  ".join(one_line(word, 200) for word in words if word), "yellow")
    elif event["event"] == "DELEGATION_STATUS" and not _may_end_following(event):
        reason = one_line(event.get("reason"))
        note(payload["status"].replace("_", " ") + (f": {reason}" if reason else ""))


def _may_end_following(event: Event) -> bool:
    return event["event"] in ("DELEGATION_COMPLETE", "DELEGATION_FAILED") or event["payload"].get("status") in SETTLED
