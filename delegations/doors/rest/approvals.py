from contextlib import suppress
from typing import Any
from uuid import UUID

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors import long_polls
from delegations.doors.base import DelegationView
from delegations.features import approvals
from delegations.features.approvals import questions
from delegations.models import Approval, Delegation, Question
from workspaces import live
from workspaces.api.base import ApiView, OwnWorkspaceView, PageQuery, Strict, in_thread, optional_text
from workspaces.errors import NotFound

DECISIONS = [Approval.Status.APPROVED.value, Approval.Status.DENIED.value]


class ApprovalSerializer(serializers.Serializer[Approval]):
    id = serializers.UUIDField()
    workspace_id = serializers.UUIDField()
    workspace_name = serializers.CharField(source="workspace.name")
    delegation_id = serializers.UUIDField(allow_null=True)
    task_id = serializers.CharField(allow_blank=True)
    action = serializers.CharField()
    reason = serializers.CharField(allow_blank=True)
    status = serializers.ChoiceField(Approval.Status.choices)
    decided_by = serializers.CharField(allow_null=True)
    note = serializers.CharField(allow_blank=True)
    decided_at = serializers.DateTimeField(allow_null=True)
    expires_at = serializers.DateTimeField()
    created_at = serializers.DateTimeField()

    def get_fields(self) -> dict[str, Any]:
        return super().get_fields() | {"context": serializers.DictField()}  # a serializer has a `context` of its own

    def to_representation(self, instance: Approval) -> dict[str, Any]:
        return super().to_representation(instance) | {"decided_by": instance.decided_by or None}


class NewApproval(Strict):
    action = serializers.CharField()
    reason = optional_text()
    task_id = optional_text(
        max_length=255, help_text="If it is a delegation that the workspace is working on, that one's clock stops."
    )

    def get_fields(self) -> dict[str, Any]:
        return super().get_fields() | {"context": serializers.DictField(required=False, allow_null=True)}


class Decision(Strict):
    decision = serializers.ChoiceField(DECISIONS)
    decided_by = optional_text(max_length=255)
    note = optional_text(help_text="The agent is told it.")


class ApprovalReceipt(serializers.Serializer[Approval]):
    approval_id = serializers.UUIDField(source="id")
    status = serializers.ChoiceField(Approval.Status.choices)


class ApprovalQuery(PageQuery):
    status = serializers.ChoiceField(Approval.Status.choices, required=False)


class DecisionQuery(serializers.Serializer[Any]):
    wait = long_polls.wait_field(help_text="Seconds to wait for a decision.")


class QuestionSerializer(serializers.Serializer[Question]):
    id = serializers.UUIDField()
    text = serializers.CharField()
    answer = serializers.CharField(allow_blank=True)
    created_at = serializers.DateTimeField()
    expires_at = serializers.DateTimeField()
    closed_at = serializers.DateTimeField(allow_null=True)


class Answering(Strict):
    text = serializers.CharField(trim_whitespace=False)
    question_id = serializers.UUIDField(required=False, allow_null=True, help_text="If absent, the oldest open one.")


def find(workspace_id: UUID, approval_id: UUID) -> Approval:
    if approval := Approval.objects.select_related("workspace").filter(workspace=workspace_id, pk=approval_id).first():
        return approval
    raise NotFound(f"This workspace has no approval {approval_id}.")


class Approvals(OwnWorkspaceView):
    @extend_schema(operation_id="approvals_list", parameters=[ApprovalQuery], responses=ApprovalSerializer(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """Newest first."""
        status = self.query(ApprovalQuery).get("status")
        rows = self.workspace.approvals.all()
        return self.page(rows.filter(status=status) if status else rows, ApprovalSerializer, "-created_at")

    @extend_schema(request=NewApproval, responses={201: ApprovalReceipt})
    def post(self, request: Request, workspace_id: UUID) -> Response:
        body = {name: value for name, value in self.body(NewApproval).items() if value is not None}
        with suppress(ValueError):
            given = Delegation.objects.open().filter(pk=UUID(body.get("task_id", "")), target=workspace_id)
            body["delegation_id"] = given.values_list("id", flat=True).first()
        return Response(ApprovalReceipt(approvals.request(workspace_id, **body)).data, 201)


class OneApproval(OwnWorkspaceView):
    @extend_schema(parameters=[DecisionQuery], responses=ApprovalSerializer)
    async def get(self, request: Request, workspace_id: UUID, approval_id: UUID) -> Response:
        def read() -> Approval:
            self.caller.confirm()
            return find(workspace_id, approval_id)

        if wait := self.query(DecisionQuery)["wait"]:
            names = {f"APPROVAL_{decision.upper()}" for decision in DECISIONS}
            await live.until(lambda: not read().pending, [workspace_id], timeout=wait, names=names)
        return Response(ApprovalSerializer(await in_thread(read)).data)


class Decide(ApiView):
    @extend_schema(request=Decision, responses=ApprovalReceipt)
    def post(self, request: Request, workspace_id: UUID, approval_id: UUID) -> Response:
        """For the admin alone: no agent can decide an approval. 404 when it is pending no more."""
        body = self.body(Decision)
        approval = approvals.decide(
            find(workspace_id, approval_id).id,
            approved=body["decision"] == Approval.Status.APPROVED,
            decided_by=body.get("decided_by") or "human",
            note=body.get("note") or "",
        )
        return Response(ApprovalReceipt(approval).data)


class PendingApprovals(ApiView):
    @extend_schema(parameters=[PageQuery], responses=ApprovalSerializer(many=True))
    def get(self, request: Request) -> Response:
        """Of all workspaces. Those that expire first come first."""
        rows = Approval.objects.pending().select_related("workspace").defer("workspace__spec")
        return self.page(rows, ApprovalSerializer, "expires_at")


class Questions(DelegationView):
    @extend_schema(parameters=[PageQuery], responses=QuestionSerializer(many=True))
    def get(self, request: Request, delegation_id: UUID) -> Response:
        """What its agent has asked, oldest first."""
        return self.page(self.visible.only("id").find(delegation_id).questions.all(), QuestionSerializer, "created_at")


class Answer(DelegationView):
    @extend_schema(request=Answering, responses=QuestionSerializer)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """Answer its agent's question. 409 when none is open."""
        self.must_have_asked(delegation_id, "answer its questions")
        return Response(QuestionSerializer(questions.answer(delegation_id, **self.body(Answering))).data)
