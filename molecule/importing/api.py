from pathlib import Path

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from molecule.importing.applying import Imported, Outcome, apply
from molecule.importing.planning import plan_path, plan_template
from molecule_runtime.config import ConfigError, Files
from molecule_runtime.text import preview
from workspaces.api.base import ApiView, Strict
from workspaces.errors import NotFound, Refused


class ImportRequest(Strict):
    dir = serializers.CharField(required=False, allow_blank=True, help_text="A folder or an org.yaml on the platform.")
    template = serializers.DictField(required=False, help_text="What an org.yaml would hold; its files are in `dir`.")
    variables = serializers.DictField(
        child=serializers.CharField(allow_blank=True, trim_whitespace=False), default=dict, help_text="For ${NAME}."
    )
    secrets = serializers.DictField(
        child=serializers.CharField(allow_blank=True, trim_whitespace=False),
        default=dict,
        help_text="To set on the workspaces of a lone folder, or on the members of a team that ask for them.",
    )
    model = serializers.CharField(default="", allow_blank=True, max_length=200, help_text="For a lone folder.")
    check = serializers.BooleanField(default=False, help_text="Only validate.")


class ImportedWorkspace(serializers.Serializer[Imported]):
    id = serializers.UUIDField(source="workspace.id")
    name = serializers.CharField(source="workspace.name")
    parent_id = serializers.UUIDField(source="workspace.parent_id", allow_null=True)
    status = serializers.CharField(source="workspace.status")
    action = serializers.CharField(help_text="created, updated or unchanged")
    warnings = serializers.ListField(child=serializers.CharField())
    auth_token = serializers.CharField(allow_null=True, help_text="Of a new external workspace that has no url.")


class ImportOutcome(serializers.Serializer[Outcome]):
    org = serializers.CharField()
    count = serializers.IntegerField()
    workspaces = ImportedWorkspace(many=True)
    warnings = serializers.ListField(child=serializers.CharField())


class OrgImport(ApiView):
    @extend_schema(request=ImportRequest, responses={200: ImportOutcome, 201: ImportOutcome})
    def post(self, request: Request) -> Response:
        """Create or update the workspaces of an organisation or of one configuration folder, all or nothing."""
        body = self.body(ImportRequest)
        path = Path(body["dir"]) if body.get("dir") else None
        if path and not (Files().is_dir(path) or Files().is_file(path)):
            raise NotFound(f"The platform finds nothing at {preview(str(path))}.")
        try:
            if "template" in body:
                plan = plan_template(body["template"], path, body["variables"])
            elif path:
                plan = plan_path(path, body["variables"], body["model"])
            else:
                raise Refused("Give dir or template.")
        except ConfigError as error:
            raise Refused(str(error)) from None
        plan.set_model(body["model"])
        plan.add_secrets(body["secrets"])
        if plan.env_file and not body["secrets"]:
            plan.warnings.append(plan.unread_secrets)
        return Response(ImportOutcome(apply(plan, check=body["check"])).data, 200 if body["check"] else 201)
