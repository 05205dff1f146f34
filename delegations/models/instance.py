from django.db import models
from django.db.models.functions import Now


class Instance(models.Model):
    """The one `molecule-runtime` process that may take a workspace's turns: the one that started last."""

    workspace = models.OneToOneField("workspaces.Workspace", models.CASCADE, primary_key=True)
    name = models.CharField(max_length=200)
    attached_at = models.DateTimeField(db_default=Now())

    def __str__(self) -> str:
        return self.name
