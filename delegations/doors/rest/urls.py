from django.urls import path, register_converter

from delegations.doors.rest import (
    approvals,
    budgets,
    delegations,
    external,
    files,
    overview,
    standalone,
    teams,
    webhooks,
    workdirs,
)

register_converter(workdirs.AnyPath, "anypath")

W = "workspaces/<uuid:workspace_id>"
D = "delegations/<uuid:delegation_id>"

urlpatterns = [
    path("delegations", delegations.Delegations.as_view()),
    path(D, delegations.OneDelegation.as_view()),
    path(f"{D}/events", delegations.DelegationEvents.as_view()),
    path(f"{D}/cancel", delegations.Cancel.as_view()),
    path(f"{D}/retry", delegations.Retry.as_view()),
    path(f"{D}/checkpoint", delegations.Checkpoint.as_view()),
    path(f"{D}/heartbeat", external.Heartbeat.as_view()),
    path(f"{D}/progress", external.Progress.as_view()),
    path(f"{D}/result", external.Result.as_view()),
    path(f"{D}/assignment", standalone.TakeTurn.as_view()),
    path(f"{D}/operations", standalone.Perform.as_view()),
    path(f"{D}/ending", standalone.EndTurn.as_view()),
    path(f"{W}/runtime/attach", standalone.Attach.as_view()),
    path(f"{W}/runtime/turns", standalone.Turns.as_view()),
    path(f"{W}/runtime/detach", standalone.Detach.as_view()),
    path(f"{W}/delegate", teams.Delegate.as_view()),
    path(f"{W}/delegations", teams.Sent.as_view()),
    path(f"{W}/delegations/record", teams.Record.as_view()),
    path(f"{W}/{D}/update", teams.Update.as_view()),
    path(f"{D}/questions", approvals.Questions.as_view()),
    path(f"{D}/answer", approvals.Answer.as_view()),
    path(f"{W}/approvals", approvals.Approvals.as_view()),
    path(f"{W}/approvals/<uuid:approval_id>", approvals.OneApproval.as_view()),
    path(f"{W}/approvals/<uuid:approval_id>/decide", approvals.Decide.as_view()),
    path("approvals/pending", approvals.PendingApprovals.as_view()),
    path(f"{D}/spending", budgets.TreeSpending.as_view()),
    path(f"{W}/spending", budgets.WorkspaceSpending.as_view()),
    path("budgets", budgets.Budgets.as_view()),
    path("budgets/<uuid:budget_id>", budgets.OneBudget.as_view()),
    path("prices", budgets.Prices.as_view()),
    path("prices/<path:model>", budgets.OnePrice.as_view()),
    path(f"{D}/files", files.DelegationFiles.as_view()),
    path(f"{D}/workdir", workdirs.Listing.as_view()),
    path(f"{D}/workdir/<anypath:path>", workdirs.OneFile.as_view()),
    path(f"{D}/workdir-changes", workdirs.Changes.as_view()),
    path("files", files.Files.as_view()),
    path("files/<uuid:file_id>", files.OneFile.as_view()),
    path(f"{W}/chat/uploads", files.ChatUploads.as_view()),
    path("settings/webhooks", webhooks.SigningSecret.as_view()),
    path("admin/delegations", overview.Overview.as_view()),
    path("admin/delegations/stats", overview.Stats.as_view()),
]
