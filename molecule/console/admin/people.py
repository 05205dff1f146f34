"""Who may log in, and what they did."""

from typing import Any

from axes.models import AccessAttempt
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.contrib.auth import admin as auth
from django.contrib.auth.models import Group, User
from django.http import HttpRequest
from django.utils.html import format_html
from unfold import forms
from unfold.admin import ModelAdmin

from molecule.console.admin.base import lists
from molecule.console.admin.base.actions import Action, delete_row
from molecule.console.admin.base.model_admins import ReadOnlyAdmin
from molecule.console.admin.base.site import site


@admin.register(User, site=site)
class UserAdmin(auth.UserAdmin[User], ModelAdmin):
    form = forms.UserChangeForm
    add_form = forms.UserCreationForm
    change_password_form = forms.AdminPasswordChangeForm
    add_fieldsets = [(None, {"fields": ["username", "password1", "password2", "groups"]})]

    def save_model(self, request: HttpRequest, obj: User, form: Any, change: bool) -> None:
        obj.is_staff = obj.is_staff or not change  # a user has no other purpose here than to use the console
        super().save_model(request, obj, form, change)


@admin.register(Group, site=site)
class GroupAdmin(auth.GroupAdmin, ModelAdmin):
    pass


def subject(entry: LogEntry) -> str:
    return format_html('<a class="link" href="{}">{}</a>', entry.get_admin_url() or "", entry.object_repr)


@admin.register(LogEntry, site=site)
class AuditAdmin(ReadOnlyAdmin):
    empty = "Nobody has changed anything in the console yet."
    list_display = [
        lists.column("What", lambda entry: entry.get_change_message() or "Deleted."),
        lists.text("Who", "user"),
        lists.text("Kind", "content_type.name"),
        lists.column("Subject", subject),
        lists.ago("When", "action_time"),
    ]
    list_select_related = ["user", "content_type"]
    search_fields = ["user__username", "object_repr", "object_id", "change_message"]


@admin.register(AccessAttempt, site=site)
class FailedLoginAdmin(ReadOnlyAdmin):
    empty = "No login has failed lately."
    list_display = ["username", "ip_address", "failures_since_start", lists.ago("Last try", "attempt_time")]
    hidden = ["get_data", "post_data"]
    search_fields = ["username", "ip_address"]
    row_actions = {"unlock": Action("Unlock", delete_row, bulk=True)}
