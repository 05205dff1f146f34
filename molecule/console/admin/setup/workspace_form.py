"""Creating and editing an agent, in terms of `workspaces.setup.lifecycle`."""

from typing import Any

from django import forms
from unfold import widgets

from molecule.console.admin.base.model_admins import DomainForm
from molecule_runtime.adapters import registry
from molecule_runtime.models import providers
from workspaces.errors import Refused
from workspaces.models import Workspace
from workspaces.setup import lifecycle

SPEC_FIELDS = ("runtime", "model", "system_prompt")
FILE_FIELDS = ("name", "role", *SPEC_FIELDS)  # left empty, config.yaml decides


def _runtimes() -> list[tuple[str, str]]:
    return [("", "builtin, or as its folder says"), *((name, name) for name in [*sorted(registry.known()), "external"])]


class WorkspaceForm(DomainForm):
    runtime = forms.ChoiceField(
        choices=_runtimes,
        required=False,
        widget=widgets.UnfoldAdminSelectWidget,
        help_text="echo needs no model and repeats what it is sent. external is an agent that runs elsewhere.",
    )
    model = forms.CharField(
        required=False,
        widget=widgets.UnfoldAdminTextInputWidget,
        help_text="As provider:name, such as openai:NAME, anthropic:NAME, google:NAME or ollama:NAME.",
    )
    api_key = forms.CharField(
        label="API key",
        required=False,
        widget=widgets.UnfoldAdminPasswordWidget({"autocomplete": "new-password"}),
        help_text="Stored encrypted and never shown again. Leave it empty to use a global secret.",
    )
    base_url = forms.CharField(
        label="Model server",
        required=False,
        widget=widgets.UnfoldAdminTextInputWidget,
        help_text="Only for a server other than the provider's, such as http://localhost:8000/v1 for vLLM.",
    )
    system_prompt = forms.CharField(required=False, widget=widgets.UnfoldAdminTextareaWidget({"rows": 4}))

    class Meta:
        labels = {"config_path": "Folder", "url": "URL", "max_concurrent_tasks": "Slots"}
        widgets = {
            "config_path": widgets.UnfoldAdminTextInputWidget,
            "role": widgets.UnfoldAdminTextareaWidget({"rows": 2}),
        }
        help_texts = {
            "role": "What its teammates are told that it is good for.",
            "parent": "A workspace can delegate to its ancestors, siblings and descendants.",
            "config_path": "A folder on the server with config.yaml and skills. What is set here wins over it.",
            "max_concurrent_tasks": "How many delegations it works on at once.",
            "url": "Only for an external agent that takes work by push.",
        }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.initial.update({name: self.instance.overrides.get(name, "") for name in SPEC_FIELDS})

    def create(self) -> Workspace:
        return lifecycle.create(**{name: value for name, value in self._fields().items() if value is not None})

    def update(self) -> Workspace:
        return lifecycle.update(self.instance.id, **self._fields())

    def _fields(self) -> dict[str, Any]:
        fields = {name: (value or None) if name in FILE_FIELDS else value for name, value in self.changes.items()}
        if "parent" in fields:
            parent = fields.pop("parent")
            fields["parent_id"] = parent and parent.id
        if given := {name: fields.pop(name) for name in ("api_key", "base_url") if name in fields}:
            if (known := providers.PROVIDERS.get(providers.provider_of(self.cleaned_data["model"]))) is None:
                prefixes = ", ".join(providers.PROVIDERS)
                raise Refused(f"model: Give provider:name, so that it is known whose key this is: {prefixes}.")
            secrets = {"api_key": known.key_names[0], "base_url": known.address_name}
            fields["secrets"] = {secrets[name]: value for name, value in given.items()}
        return fields
