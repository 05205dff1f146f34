"""The pages of secrets, which can be written and never read, and of tokens, of which only the start is kept."""

from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Model, Q
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from unfold.widgets import UnfoldAdminTextareaWidget

from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.actions import Action
from molecule.console.admin.base.model_admins import DomainForm, EditableAdmin, ReadOnlyAdmin
from molecule.console.admin.base.site import site
from workspaces.agents import tokens
from workspaces.models import Secret, Token
from workspaces.setup import secrets


class WriteOnly(UnfoldAdminTextareaWidget):
    """A text area, for certificates and keys, that does not hold what was typed when its form is shown again."""

    def format_value(self, value: Any) -> None:
        return None


class SecretForm(DomainForm):
    """Sets a secret. A key that exists is no error: it is given the new value."""

    value = forms.CharField(
        widget=WriteOnly({"rows": 2, "autocomplete": "off", "spellcheck": "false"}),
        help_text="Stored encrypted and never shown again.",
    )

    class Meta:
        help_texts = {
            "workspace": "Leave it empty for a global secret, which every workspace inherits.",
            "key": "The name of an environment variable, such as OPENAI_API_KEY.",
        }


def delete(request: HttpRequest, row: Secret) -> HttpResponse:
    secrets.delete(row.workspace_id, row.key)
    return HttpResponseRedirect(
        display.url_of(row.workspace) if row.workspace else display.url_of(Secret, "changelist")
    )


def revoke(request: HttpRequest, row: Any) -> str:
    tokens.revoke(row.workspace_id, row.id)
    return f"Revoked {row}"


@admin.register(Secret, site=site)
class SecretAdmin(EditableAdmin):
    empty = "No secrets yet. Add OPENAI_API_KEY or ANTHROPIC_API_KEY as a global one, and every agent can use it."
    list_display = [
        lists.text("Key", "key"),
        lists.column("Workspace", lambda row: display.link(row.workspace) if row.workspace else "all"),
        lists.ago("Set", "updated_at"),
    ]
    list_filter = [lists.states({"global": Q(workspace=None)})]
    list_select_related = autocomplete_fields = ["workspace"]
    deferred = ["ciphertext"]
    hidden = ["id", "ciphertext"]
    scopes = ["workspace_id"]
    search_all = True
    search_fields = ["key", "workspace__name"]
    form = SecretForm
    add_fields = ["workspace", "key", "value"]
    edit_fields = ["value"]
    row_actions = {
        "delete": Action("Delete", delete, permission="workspaces.delete_secret", confirm="Erase this secret?")
    }

    def save(self, form: forms.ModelForm[Any], row: Any) -> Model:
        workspace = row.workspace if row else form.cleaned_data["workspace"]
        key = row.key if row else form.cleaned_data["key"]
        secrets.store(workspace and workspace.id, {key: form.cleaned_data["value"].replace("\r\n", "\n")})
        return Secret.objects.get(workspace=workspace, key=key)


@admin.register(Token, site=site)
class TokenAdmin(ReadOnlyAdmin):
    empty = "No tokens yet. An external agent needs one: issue it on its workspace's page."
    list_display = [
        lists.column("Token", str),
        lists.column("State", lambda row: display.badge("revoked" if row.revoked_at else "live")),
        lists.link("Workspace", "workspace"),
        lists.ago("Issued", "created_at"),
        lists.ago("Last used", "last_used_at"),
    ]
    list_filter = [lists.states({"live": Q(revoked_at=None), "revoked": Q(revoked_at__isnull=False)})]
    list_select_related = ["workspace"]
    hidden = ["digest"]
    ordering = ["-created_at"]
    scopes = ["workspace_id"]
    search_all = True
    search_fields = ["prefix", "workspace__name"]
    row_actions = {
        "revoke": Action(
            "Revoke", revoke, lambda row: not row.revoked_at, confirm="Whoever holds it will be refused.", bulk=True
        )
    }
