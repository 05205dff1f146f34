from collections.abc import Callable
from typing import Any, ClassVar
from uuid import UUID

from django.http import HttpResponseBase
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations import ledger
from delegations.doors import long_polls
from delegations.doors.base import DelegationView
from delegations.doors.rest.budgets import TreeLimits
from delegations.doors.rest.webhooks import WebhookUrl
from delegations.features import retrying, teams
from delegations.features.files import access, store
from delegations.features.serializers import DelegationSerializer
from delegations.features.warnings import with_warnings
from delegations.ledger.turns.endings import HELD
from delegations.models import Delegation, Status
from delegations.models.delegation import has_status
from workspaces import live
from workspaces.api.base import EVENT_STREAM, PageQuery, Strict, in_thread, optional_text
from workspaces.api.routes.events import EventSerializer
from workspaces.live.audience import FOR_THE_SOURCE
from workspaces.models.event import Event, EventQuerySet

KEY_IS_TAKEN = (
    "This task was not taken: its idempotency_key was used before, for another task. This is that earlier delegation."
)


class NewDelegation(Strict):
    target_id = serializers.UUIDField()
    task = serializers.CharField(trim_whitespace=False)
    idempotency_key = optional_text(max_length=ledger.LONGEST_KEY)
    context_id = optional_text(max_length=ledger.LONGEST_KEY)
    deadline_seconds = serializers.FloatField(
        min_value=0.001, max_value=teams.LONGEST_DEADLINE_S, default=ledger.DEFAULT_DEADLINE_S
    )
    priority = serializers.IntegerField(
        min_value=-10_000, max_value=10_000, default=ledger.DEFAULT_PRIORITY, help_text="The highest goes first."
    )
    dry_run = serializers.BooleanField(default=False, help_text="Run the model, but no tool.")
    files = serializers.ListField(child=serializers.UUIDField(), default=list, help_text="Ids from POST /files.")
    webhook_url = WebhookUrl()
    budget = TreeLimits(required=False, allow_null=True, help_text="Shared by it and all its descendants.")
    parent_id = serializers.UUIDField(
        required=False, allow_null=True, help_text="With a workspace's token: the delegation that it is working on."
    )


class Retrying(Strict):
    from_step = serializers.IntegerField(
        min_value=0, required=False, allow_null=True, help_text="How many finished steps to keep; 0 starts afresh."
    )
    note = serializers.CharField(
        max_length=retrying.LONGEST_NOTE, default="", allow_blank=True, help_text="Tells the model what was mended."
    )


class DelegationQuery(PageQuery):
    status = serializers.ChoiceField(Status.choices, required=False)
    target_id = serializers.UUIDField(required=False)
    parent_id = serializers.UUIDField(required=False)


class WaitQuery(serializers.Serializer[Any]):
    wait = long_polls.wait_field(help_text="Seconds to wait until it is final, stuck or held.")


class Delegations(DelegationView):
    @extend_schema(
        operation_id="delegations_list", parameters=[DelegationQuery], responses=DelegationSerializer(many=True)
    )
    def get(self, request: Request) -> Response:
        """Newest first."""
        query = self.query(DelegationQuery)
        filters = {name: query[name] for name in ("target_id", "parent_id") if name in query}
        rows = self.visible.filter(has_status(query["status"])) if "status" in query else self.visible
        listed = with_warnings(rows.filter(**filters)).prefetch_related("turn_set")
        return self.page(listed, DelegationSerializer, "-created_at")

    @extend_schema(request=NewDelegation, responses={202: DelegationSerializer, 200: DelegationSerializer})
    def post(self, request: Request) -> Response:
        """Give a workspace a task. A repeated `idempotency_key` gives 200, and the same delegation."""
        fields = {name: value for name, value in self.body(NewDelegation).items() if value is not None}
        options = {name: value for name in ("dry_run", "budget", "webhook_url") if (value := fields.pop(name, None))}
        if file_ids := fields.pop("files"):
            options |= store.as_options(file_ids, access.visible_to(self.caller.workspace_id))
        delegation, created = teams.delegate(self.caller.workspace_id, **fields, options=options)
        shown = DelegationSerializer(delegation).data
        if not created and not teams.is_same_work(delegation, fields["task"], fields.get("context_id", ""), options):
            shown["warning"] = " ".join(filter(None, [KEY_IS_TAKEN, shown["warning"]]))
        return Response(shown, 202 if created else 200)


class OneDelegation(DelegationView):
    @extend_schema(parameters=[WaitQuery], responses=DelegationSerializer)
    async def get(self, request: Request, delegation_id: UUID) -> Response:
        def shown(*, once_settled: bool = False) -> dict[str, Any] | None:
            delegation = self.visible.find(delegation_id)
            return DelegationSerializer(delegation).data if not once_settled or long_polls.at_rest(delegation) else None

        wait = self.query(WaitQuery)["wait"]
        found = await long_polls.until(lambda: shown(once_settled=True), delegation_id, wait) if wait else None
        return Response(found or await in_thread(shown))


class DelegationEvents(DelegationView):
    @extend_schema(parameters=[PageQuery], responses={200: EventSerializer(many=True), **EVENT_STREAM})
    async def get(self, request: Request, delegation_id: UUID) -> HttpResponseBase:
        """Oldest first. With `Accept: text/event-stream` it follows live until it is final, stuck or held."""
        delegation = await in_thread(self.visible.defer("task", "result").find, delegation_id)

        def events() -> EventQuerySet:
            self.caller.confirm()
            if not self.caller.speaks_for(delegation.target_id):
                self.visible.only("id").find(delegation_id)  # the tree may have changed since a stream began
            every = Event.objects.filter(delegation_id=delegation_id)
            return every if self.caller.speaks_for(delegation.target_id) else every.filter(name__in=FOR_THE_SOURCE)

        def settled() -> bool:
            row = Delegation.objects.defer("task", "result").filter(pk=delegation_id).first()
            return row is None or long_polls.at_rest(row)

        if live.wants_stream(request):
            return await live.stream(request, live.Feed(events, [delegation_id, HELD], done=settled), start=0)
        return await in_thread(lambda: self.page(events(), EventSerializer, "id"))


class DelegationAction(DelegationView):
    act: ClassVar[Callable[..., Delegation]]

    @extend_schema(request=None, responses=DelegationSerializer)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        return self.answer(delegation_id)

    def answer(self, delegation_id: UUID, **terms: Any) -> Response:
        self.must_have_asked(delegation_id, "do this to it")
        return Response(DelegationSerializer(type(self).act(delegation_id, **terms)).data)


class Cancel(DelegationAction):
    """Cancel it and its descendants. 409 when it has completed or failed."""

    act = ledger.cancel


class Retry(DelegationAction):
    act = retrying.retry

    @extend_schema(request=Retrying, responses=DelegationSerializer)
    def post(self, request: Request, delegation_id: UUID) -> Response:
        """Go on from its finished steps; for one that has ended, in a new delegation. 409 when it is in flight."""
        return self.answer(delegation_id, **self.body(Retrying))


class Checkpoint(DelegationAction):
    """Have its turn yield to the work behind it, and then resume. 409 when it is not running."""

    act = ledger.checkpoint
