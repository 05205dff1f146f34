import re
from importlib import import_module
from typing import Any
from uuid import UUID

from django.conf import settings
from django.http import HttpResponseBase, JsonResponse
from django.utils.cache import get_conditional_response, set_response_etag
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors import jsonrpc
from delegations.doors.a2a import cards, compatibility
from delegations.features.teams import LONGEST_DEADLINE_S
from delegations.models import Delegation
from molecule_runtime.agent.card import CACHING
from workspaces.api.base import EVENT_STREAM, ApiView, MayTalk, in_thread
from workspaces.api.serializers import a2a_url
from workspaces.errors import Refused
from workspaces.live.sse import EventStream
from workspaces.models import Workspace
from workspaces.state import status

VERSION = re.compile(r"(1\.0|0\.3)(\.\d+)?")
CODES = {"CONTENT_TYPE_NOT_SUPPORTED": -32005, "VERSION_NOT_SUPPORTED": -32009}


class Card(ApiView):
    permission_classes = [MayTalk]

    @extend_schema(responses={200: OpenApiTypes.OBJECT, 304: None})
    def get(self, request: Request, workspace_id: UUID) -> HttpResponseBase:
        """The workspace's A2A card, for clients of versions 1.0 and 0.3."""
        card = JsonResponse(cards.card(self.workspace, a2a_url(self, self.workspace)), headers=CACHING)
        set_response_etag(card)
        return get_conditional_response(request, card["ETag"], response=card) or card


class Endpoint(ApiView):
    permission_classes = [MayTalk]

    @extend_schema(request=OpenApiTypes.OBJECT, responses={200: OpenApiTypes.OBJECT, **EVENT_STREAM})
    async def post(self, request: Request, workspace_id: UUID) -> HttpResponseBase:
        """A2A over JSON-RPC: version 1.0 with the header `A2A-Version: 1.0`, and 0.3 without."""
        await in_thread(self._prepare)
        from delegations.doors.a2a import handler, transport

        try:
            body = compatibility.complete_request(request.data)
        except Refused as refusal:
            if refusal.status_code != 400:
                raise
            if not re.search("^$|json|urlencoded", request.content_type):  # `curl -d` calls its JSON a form
                return _a2a_error("CONTENT_TYPE_NOT_SUPPORTED", f"Send application/json. {refusal}")
            return jsonrpc.error(jsonrpc.PARSE_ERROR, str(refusal))
        if not jsonrpc.has_method(body):
            return jsonrpc.error(jsonrpc.INVALID_REQUEST, "The body must be one JSON-RPC request, with a method.", body)
        asked = request.headers.get("A2A-Version") or request.query_params.get("A2A-Version") or "0.3"
        if not (version := VERSION.fullmatch(asked)):
            return _a2a_error(
                "VERSION_NOT_SUPPORTED", f"A2A version {asked[:20]} is not supported; 1.0 and 0.3 are.", body
            )
        if version[1] == "1.0" and "/" in body["method"]:
            return _a2a_error(
                "VERSION_NOT_SUPPORTED", "This method is of A2A version 0.3, but the request says 1.0.", body
            )
        seconds = body["params"].get("expires_in_seconds") if isinstance(body.get("params"), dict) else None
        if seconds is not None and not (type(seconds) in (int, float) and 0 <= seconds <= LONGEST_DEADLINE_S):
            why = f"expires_in_seconds must be a number up to {LONGEST_DEADLINE_S}."
            return jsonrpc.error(jsonrpc.INVALID_PARAMS, why, body)

        unspecified = compatibility.leaves_blocking_unspecified(body)
        ledger = handler.LedgerHandler(
            self, version[1], block_seconds=self._block_seconds(unspecified), deadline_seconds=seconds
        )
        answer = await transport.dispatch(ledger, body)
        if not isinstance(answer, dict):
            return EventStream(answer)
        if body["method"] == "message/send" and answer.get("result", {}).get("kind") == "task":
            answer["result"] = compatibility.with_reply_parts(answer["result"])
            if unspecified and "parts" not in answer["result"]:
                answer |= await in_thread(self._receipt, answer["result"]["id"])
        return Response(answer)

    def _prepare(self) -> Workspace:
        import_module("delegations.doors.a2a.transport")  # in a thread, or the event loop stalls while the SDK loads
        return self.workspace  # which blocks when it is first read

    def _block_seconds(self, unspecified: bool) -> float:
        """Return how long a blocking send waits, before it answers with the task as it stands."""
        if (seconds := self.request.headers.get("X-Timeout", "")).isdecimal():
            return min(float(seconds), settings.A2A_BLOCK_S) or settings.A2A_BLOCK_S
        polls = self.workspace.delivery_mode == Workspace.DeliveryMode.POLL
        away = self.workspace.status in {*status.ABSENT, Workspace.Status.PAUSED}
        return 0 if unspecified and (polls or away) else settings.A2A_BLOCK_S

    def _receipt(self, task_id: str) -> dict[str, Any]:
        depth = Delegation.objects.queued().filter(target=self.workspace).count()
        mode = {"delivery_mode": self.workspace.delivery_mode} if self.workspace.external else {}
        return {"queued": True, "status": "queued", "queue_id": task_id, "queue_depth": depth, **mode}


def _a2a_error(reason: str, message: str, body: Any = None) -> Response:
    info = {"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": reason, "domain": "a2a-protocol.org"}
    return jsonrpc.error(CODES[reason], message, body, data=[info])
