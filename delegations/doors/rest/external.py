"""The routes by which an external agent reports on one delegation."""

from typing import Any
from uuid import UUID

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors.base import DelegationView
from delegations.executors.external import reports
from delegations.features.files import access, store
from delegations.features.serializers import DelegationSerializer
from delegations.models import Delegation, Status
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces.api.base import Strict
from workspaces.errors import Forbidden, Refused

ENDINGS = {"completed": Reason.OK, "failed": Reason.ERROR, "yielded": Reason.CHECKPOINT}


class Report(Strict):
    turn = serializers.IntegerField(
        min_value=1, max_value=2**31 - 1, required=False, help_text="With it, a report on an earlier turn is refused."
    )


class ProgressReport(Report):
    message = serializers.CharField(max_length=10_000)


class ResultReport(Report):
    status = serializers.ChoiceField(list(ENDINGS), required=False, help_text="By default, as `error` implies.")
    result = serializers.CharField(allow_blank=True, trim_whitespace=False, required=False)
    error = serializers.CharField(allow_blank=True, required=False)
    files = serializers.ListField(
        child=serializers.UUIDField(), max_length=store.MOST_ATTACHMENTS, default=list, help_text="From POST /files."
    )


class StopSerializer(serializers.Serializer[Any]):
    reason = serializers.CharField()
    detail = serializers.CharField(allow_blank=True)


class Instruction(serializers.Serializer[Any]):
    status = serializers.ChoiceField(Status.choices)
    stop = StopSerializer(allow_null=True, help_text="Why the agent should stop working on it.")


class ReportView(DelegationView):
    def given(self, delegation_id: UUID) -> Delegation:
        delegation = self.visible.defer("task", "result").find(delegation_id)
        if not self.caller.speaks_for(delegation.target_id):
            raise Forbidden("Only the workspace that was given a delegation may report on it.")
        return delegation

    def report(self, delegation_id: UUID, turn: int | None = None, message: str = "") -> Response:
        delegation, stop = reports.report_progress(self.given(delegation_id), turn, message)
        return Response(Instruction({"status": delegation.status, "stop": stop}).data)


class Heartbeat(ReportView):
    @extend_schema(request=Report, responses=Instruction)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """The agent is still at work on it. After the first, silence makes it stuck."""
        return self.report(delegation_id, **self.body(Report))


class Progress(ReportView):
    @extend_schema(request=ProgressReport, responses=Instruction)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """A heartbeat, with a note for those who follow the delegation."""
        self.given(delegation_id)
        return self.report(delegation_id, **self.body(ProgressReport))


class Result(ReportView):
    @extend_schema(request=ResultReport, responses=DelegationSerializer)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """End it, or with `yielded`, have it delivered again later. 409 when it has ended in another way."""
        self.given(delegation_id)
        body = self.body(ResultReport)
        if not body.keys() & {"status", "result", "error"}:
            raise Refused("Give a result, an error or a status.")
        reason = ENDINGS[body.get("status") or ("failed" if body.get("error") else "completed")]
        detail = body.get("error") or {Reason.ERROR: "Its agent reported a failure."}.get(reason, "")
        ending = Ending(reason=reason, result=body.get("result", ""), detail=detail)
        made = [store.find(file_id, access.visible_to(self.caller.workspace_id)) for file_id in body["files"]]
        return Response(DelegationSerializer(reports.end(delegation_id, ending, body.get("turn"), made)).data)
