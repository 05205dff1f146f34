"""What agents ask of people."""

from functools import partial

from django.contrib import admin
from django.db.models import Q
from django.http import HttpRequest

from delegations.features import approvals
from delegations.features.approvals import questions
from delegations.models import Approval, Question
from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.actions import Action
from molecule.console.admin.base.model_admins import ReadOnlyAdmin
from molecule.console.admin.base.site import site


def decide(request: HttpRequest, row: Approval, *, approved: bool) -> str:
    note = request.POST.get("note", "")
    decided = approvals.decide(row.id, approved=approved, decided_by=request.user.get_username(), note=note)
    return f"{decided.status.capitalize()}. {row.workspace.name} is told."


def answer(request: HttpRequest, row: Question) -> str:
    questions.answer(row.delegation_id, request.POST.get("answer", ""), row.id)
    return "Answered. The work goes on."


@admin.register(Approval, site=site)
class ApprovalAdmin(ReadOnlyAdmin):
    page_template = "console/approval.html"
    empty = "Nothing has been asked. An agent asks here before it runs a tool that needs approval."
    list_display = [
        lists.text("Action", "action"),
        lists.badge("Status", "status"),
        lists.link("Workspace", "workspace"),
        lists.work(),
        lists.text("Decided by", "decided_by"),
        lists.ago("Asked", "created_at"),
    ]
    list_filter = [lists.states(lists.by_status(*Approval.Status.values))]
    list_select_related = ["workspace"]
    ordering = ["-created_at"]
    scopes = ["workspace_id", "delegation_id"]
    search_fields = ["action", "workspace__name"]
    row_actions = {
        "approve": Action("Approve", partial(decide, approved=True), lambda row: row.pending, bulk=True, button=False),
        "deny": Action("Deny", partial(decide, approved=False), lambda row: row.pending, bulk=True, button=False),
    }


@admin.register(Question, site=site)
class QuestionAdmin(ReadOnlyAdmin):
    page_template = "console/question.html"
    empty = "No agent has asked a question."
    list_display = [
        lists.text("Question", "text"),
        lists.column(
            "State", lambda row: display.badge("answered" if row.answer else "closed" if row.closed_at else "open")
        ),
        lists.text("Answer", "answer"),
        lists.work(),
        lists.ago("Asked", "created_at"),
    ]
    list_filter = [lists.states({"open": Q(closed_at=None)})]
    ordering = ["-created_at"]
    scopes = ["delegation_id"]
    search_fields = ["text"]
    row_actions = {"answer": Action("Answer", answer, lambda row: not row.closed_at, button=False)}
