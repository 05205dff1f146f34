"""The routes of `molecule-runtime`."""

from typing import Any
from uuid import UUID

import pydantic
from django.conf import settings
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors.long_polls import CHANGES, LONGEST_WAIT_S
from delegations.doors.rest.external import ReportView, StopSerializer
from delegations.executors import operations
from delegations.executors import standalone as instances
from delegations.executors.external import reports
from delegations.ledger.turns.lease import why_lost
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.runner import remote
from workspaces import live
from workspaces.api.base import Done, OwnWorkspaceView, Strict, in_thread
from workspaces.api.routes.activity import ENDS_A_WAIT
from workspaces.errors import Conflict, Refused

TURN_EVENTS = {*CHANGES, *ENDS_A_WAIT, "DELEGATION_STOPPING", "WORKSPACE_PAUSED", instances.ATTACHED}


class FromInstance(Strict):
    instance = serializers.CharField(max_length=200, help_text="A name that no other start of the agent has.")


class OfTurn(Strict):
    turn = serializers.IntegerField(min_value=1, max_value=2**31 - 1)


class RunningTurn(OfTurn):
    delegation_id = serializers.UUIDField()
    stopping = serializers.CharField(allow_blank=True, default="", help_text="The reason that it was last given.")


class TurnsQuestion(FromInstance):
    running = serializers.ListField(child=RunningTurn(), max_length=10_000, default=list)
    wait = serializers.FloatField(min_value=0, max_value=LONGEST_WAIT_S, default=0)


class TurnNews(serializers.Serializer[Any]):
    delegation_id = serializers.UUIDField()
    turn = serializers.IntegerField()
    stop = StopSerializer(allow_null=True)


class Taking(FromInstance, OfTurn):
    pass


class Operation(OfTurn):
    op = serializers.CharField(max_length=100)
    args = serializers.DictField(default=dict)
    revision = serializers.IntegerField(min_value=0, default=0, help_text="As its assignment gave it.")


class FaultCause(Strict):
    key = serializers.CharField(max_length=200, allow_blank=True, default="")
    local = serializers.BooleanField(default=False)


class TurnEnding(OfTurn):
    reason = serializers.ChoiceField([reason.value for reason in Reason])
    result = serializers.CharField(allow_blank=True, trim_whitespace=False, default="")
    detail = serializers.CharField(allow_blank=True, default="")
    retry_after = serializers.FloatField(min_value=0, default=0)
    cause = FaultCause(required=False, allow_null=True)


class Attach(OwnWorkspaceView):
    @extend_schema(request=FromInstance, responses=Done)
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """Make this process the one that runs the workspace's turns. Those of an earlier one end, to be resumed."""
        instances.attach(self.workspace, self.body(FromInstance)["instance"])
        return Response({"status": "attached"})


class Detach(OwnWorkspaceView):
    @extend_schema(request=FromInstance, responses=Done)
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """Say that the process is shutting down: the workspace goes offline, and its work queues."""
        instances.detach(self.workspace.id, self.body(FromInstance)["instance"])
        return Response({"status": "detached"})


class Turns(OwnWorkspaceView):
    @extend_schema(request=TurnsQuestion, responses=TurnNews(many=True))
    async def post(self, request: Request, workspace_id: UUID) -> Response:
        """Keep the running turns alive, and wait for another to start or for a reason to stop one."""
        body = self.body(TurnsQuestion)
        running = {(turn["delegation_id"], turn["turn"]): turn["stopping"] for turn in body["running"]}

        def read() -> list[dict[str, Any]]:
            self.caller.confirm()
            changes = instances.changes(workspace_id, body["instance"], running)
            return [{"delegation_id": key[0], "turn": key[1], "stop": stop} for key, stop in changes.items()]

        await in_thread(lambda: instances.keep_alive(self.workspace.id, running))
        found = await live.until(read, [workspace_id], timeout=body["wait"], names=TURN_EVENTS)
        return Response(TurnNews(found, many=True).data)


class TakeTurn(ReportView):
    @extend_schema(request=Taking, responses=OpenApiTypes.OBJECT)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """Take a turn that was handed over: its `assignment`, and the `revision` of the workspace's secrets."""
        delegation, body = self.given(delegation_id), self.body(Taking)
        assignment, revision = instances.take_turn(delegation, body["turn"], body["instance"])
        return Response({"assignment": assignment.model_dump(mode="json"), "revision": revision})


class LargeReport(ReportView):
    @classmethod
    def max_bytes(cls) -> int:
        """Leave room for an artifact, in base64."""
        return settings.MAX_FILE_BYTES * 4 // 3 + settings.MAX_REQUEST_BYTES


class Perform(LargeReport):
    @extend_schema(request=Operation, responses=OpenApiTypes.OBJECT)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """Perform an operation of the kernel's ports. The answer has `value`, `pending`, `failure` or `stop`."""
        delegation, body = self.given(delegation_id), self.body(Operation)

        def perform() -> Any:
            try:
                lease = reports.heartbeat(delegation_id, body["turn"])
            except Conflict:
                if not delegation.external:
                    raise
                raise why_lost(delegation) from None
            lease.revision = body["revision"]
            return operations.perform(lease, body["op"], operations.checked(body["op"], body["args"]))

        try:
            return Response(remote.for_http(remote.answer(perform)))
        except pydantic.ValidationError as error:
            faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}." for fault in error.errors())
            raise Refused(f"args: {' '.join(faults)}") from None


class EndTurn(LargeReport):
    @extend_schema(request=TurnEnding, responses=Done)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """End a turn for any of the kernel's reasons. 409 when it has ended in another way."""
        self.given(delegation_id)
        body = self.body(TurnEnding)
        turn = body.pop("turn")
        return Response({"status": reports.end(delegation_id, Ending(**body), turn).status})
