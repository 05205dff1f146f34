import shutil
import tempfile
from typing import Any
from uuid import UUID

from django.conf import settings
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema, extend_schema_field
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from molecule.deploying import advancing, deploys, plans
from molecule.importing.api import ImportedWorkspace
from workspaces.api.base import ApiView, Strict, optional_text
from workspaces.errors import NotFound, Refused
from workspaces.models import Check, Deploy
from workspaces.setup import versions

PACKING_OVERHEAD = 1.1  # what cannot be compressed grows, and each file has a header


def _values(help_text: str) -> serializers.DictField:
    text = serializers.CharField(allow_blank=True, trim_whitespace=False)
    return serializers.DictField(child=text, default=dict, help_text=help_text)


class UploadedVersion(serializers.Serializer[Any]):
    version = serializers.CharField(help_text="The hash of its content.")


class NewDeploy(Strict):
    version = serializers.CharField(max_length=64)
    file = serializers.CharField(default="", allow_blank=True, help_text="Its org.yaml, if that has another name.")
    source = serializers.CharField(  # type: ignore[assignment]
        default="", allow_blank=True, max_length=1000, help_text="The path of the folder that was packed."
    )
    variables = _values("For ${NAME} in org.yaml.")
    secrets = _values("To set on a lone agent, or on the members that ask for them, as it goes live.")
    model = serializers.CharField(default="", allow_blank=True, max_length=200, help_text="For a lone agent.")


class RollbackRequest(Strict):
    to = optional_text(max_length=64, help_text="The start of a version's hash; by default, the version before.")


class CheckSerializer(serializers.Serializer[Check]):
    name = serializers.CharField()
    passed = serializers.BooleanField(allow_null=True)
    worker = serializers.CharField(allow_blank=True)
    progress = serializers.CharField(allow_blank=True)


class DeploySerializer(serializers.Serializer[Deploy]):
    id = serializers.UUIDField()
    org = serializers.CharField()
    version = serializers.CharField()
    status = serializers.ChoiceField(Deploy.Status.choices)
    error = serializers.SerializerMethodField()
    checks = serializers.SerializerMethodField()
    workspaces = serializers.SerializerMethodField(help_text="Empty until it goes live.")
    warnings = serializers.ListField(child=serializers.CharField(), default=list, source="outcome.warnings")
    created_at = serializers.DateTimeField()

    def get_error(self, deploy: Deploy) -> str | None:
        return deploy.error or None

    @extend_schema_field(CheckSerializer(many=True))
    def get_checks(self, deploy: Deploy) -> Any:
        return [CheckSerializer(check).data for check in deploy.checks.defer("spec").order_by("place")]

    @extend_schema_field(ImportedWorkspace(many=True))
    def get_workspaces(self, deploy: Deploy) -> Any:
        return deploy.outcome.get("workspaces", [])


class KeptVersion(serializers.Serializer[Deploy]):
    version = serializers.CharField()
    live = serializers.SerializerMethodField()
    deployed_at = serializers.DateTimeField(source="created_at")
    live_at = serializers.DateTimeField(help_text="When it last went live.")

    def get_live(self, deploy: Deploy) -> bool:
        return bool(deploy.version == self.context["workspace"].live_version)


class Versions(ApiView):
    @classmethod
    def max_bytes(cls) -> int:
        return int(settings.MAX_VERSION_BYTES * PACKING_OVERHEAD) + settings.MAX_REQUEST_BYTES

    @extend_schema(request={"application/gzip": OpenApiTypes.BINARY}, responses={201: UploadedVersion})
    def post(self, request: Request) -> Response:
        """Store a gzipped tar of an agent's or a team's folder. Nothing runs it until it is deployed."""
        if not request.stream:
            raise Refused("Send a gzipped tar as the body, as `curl --data-binary @agent.tar.gz` does.")
        with tempfile.TemporaryFile() as content:
            shutil.copyfileobj(request.stream, content)
            content.seek(0)
            return Response({"version": versions.store(content)}, 201)


class Deploys(ApiView):
    @extend_schema(request=NewDeploy, responses={202: DeploySerializer})
    def post(self, request: Request) -> Response:
        """Have an uploaded version checked, and put it live if it is sound. Follow it until it is not `checking`."""
        return Response(_advanced(deploys.begin(plans.read(**self.body(NewDeploy))).id), 202)


class OneDeploy(ApiView):
    @extend_schema(responses=DeploySerializer)
    def get(self, request: Request, deploy_id: UUID) -> Response:
        return Response(_advanced(deploy_id))


class WorkspaceVersions(ApiView):
    @extend_schema(responses=KeptVersion(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """The versions that it can be rolled back to, the last live first."""
        kept: Any = deploys.history(self.workspace)
        return Response(KeptVersion(kept, many=True, context={"workspace": self.workspace}).data)


class Rollback(ApiView):
    @extend_schema(request=RollbackRequest, responses=DeploySerializer)
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """Put an earlier version live again, with the whole team if it was deployed in one."""
        deploy = deploys.roll_back(workspace_id, self.body(RollbackRequest).get("to") or "")
        return Response(DeploySerializer(deploy).data)


def _advanced(deploy_id: UUID) -> Any:
    advancing.advance(deploy_id)  # so that whoever waits for it need not wait for the watchdog too
    if not (deploy := Deploy.objects.defer("plan").filter(pk=deploy_id).first()):
        raise NotFound(f"There is no deploy {deploy_id}.")
    return DeploySerializer(deploy).data
