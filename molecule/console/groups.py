from django.contrib.auth.models import Group, Permission

READ_ONLY = "Read-only"
PLATFORM_APPS = ("workspaces", "delegations", "scheduler")


def ensure_read_only_group() -> Group:
    """Its members see the platform's work and can change nothing. Models that an upgrade brings are added."""
    group, _ = Group.objects.get_or_create(name=READ_ONLY)
    viewing = Permission.objects.filter(content_type__app_label__in=PLATFORM_APPS, codename__startswith="view_")
    group.permissions.add(*viewing)
    return group
