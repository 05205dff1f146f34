from django.contrib.auth.models import Group, Permission

READ_ONLY = "Read-only"
PLATFORM_APPS = ("workspaces", "delegations", "scheduler")


def ensure_read_only_group() -> Group:
    """Create the group that can see the platform's work and change nothing, or add an upgrade's new models to it."""
    group, _ = Group.objects.get_or_create(name=READ_ONLY)
    viewing = Permission.objects.filter(content_type__app_label__in=PLATFORM_APPS, codename__startswith="view_")
    group.permissions.add(*viewing)
    return group
