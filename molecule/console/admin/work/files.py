"""The pages of files, and of the webhooks and push notifications that go out about work."""

from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import Q
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseBase
from django.template.defaultfilters import filesizeformat
from django.utils.html import format_html

from delegations.doors.rest.files import download
from delegations.models import Attachment, File, PushConfig, Webhook
from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.model_admins import ReadOnlyAdmin
from molecule.console.admin.base.site import site
from workspaces.errors import Refused
from workspaces.infrastructure.storage import StorageError


def served(respond: Callable[[], HttpResponseBase]) -> HttpResponseBase:
    """Return a download, or say why there is none."""
    try:
        return respond()
    except Refused as refusal:
        raise Http404(str(refusal)) from None
    except StorageError as error:
        return HttpResponse(str(error), "text/plain; charset=utf-8", 503)


def download_link(file: File) -> str:
    return format_html('<a class="link" href="{}">Download</a>', display.url_of(file, "download"))


@admin.register(File, site=site)
class FileAdmin(ReadOnlyAdmin):
    empty = "No files yet. Those that come with a task, and those that an agent makes, are kept here."
    list_display = [
        lists.text("Name", "name"),
        lists.text("Type", "media_type"),
        lists.column("Size", filesizeformat, "size"),
        lists.ago("Stored", "created_at"),
        lists.column("Content", download_link),
    ]
    ordering = ["-created_at"]
    search_fields = ["name"]
    row_views = ["download"]

    def download(self, request: HttpRequest, object_id: str) -> HttpResponseBase:
        if not self.has_view_permission(request):
            raise PermissionDenied
        return served(lambda: download(self.find(request, object_id)))

    def describe(self, request: HttpRequest, row: File) -> dict[str, Any]:
        return {"facts": super().describe(request, row)["facts"] | {"Content": download_link(row)}}


@admin.register(Attachment, site=site)
class AttachmentAdmin(ReadOnlyAdmin):
    empty = "No delegation has a file."
    list_display = ["kind", lists.link("File", "file"), lists.work()]
    list_select_related = ["file"]
    scopes = ["delegation_id", "file_id"]


def host(webhook: Webhook) -> str:
    """Return only the host of its URL, since the rest may be a credential."""
    return urlsplit(webhook.url).hostname or ""


@admin.register(Webhook, site=site)
class WebhookAdmin(ReadOnlyAdmin):
    empty = "Nothing has been sent. A delegation's webhook_url, and alerts, go out through here."
    list_display = [
        lists.text("Type", "type"),
        lists.column(
            "State",
            lambda row: display.badge("delivered" if row.delivered_at else "pending" if row.due_at else "failed"),
        ),
        lists.column("To", host),
        lists.work(),
        "attempts",
        lists.text("Error", "error"),
        lists.ago("Written", "created_at"),
    ]
    list_filter = [lists.states({"pending": Q(due_at__isnull=False), "failed": Q(due_at=None, delivered_at=None)})]
    deferred = ["body", "headers"]
    hidden = ["url", "headers"]
    ordering = ["-created_at"]
    search_fields = ["type", "error"]


@admin.register(PushConfig, site=site)
class PushConfigAdmin(ReadOnlyAdmin):
    empty = "No A2A client has asked to be told of a task."
    list_display = [lists.text("Name", "name"), "version", lists.work()]
    hidden = ["ciphertext"]
    scopes = ["delegation_id"]
