from django.apps import AppConfig


class DelegationsConfig(AppConfig):
    name = "delegations"

    def ready(self) -> None:
        from delegations import receivers  # noqa: F401
        from delegations.a2a import notifications  # noqa: F401
        from delegations.approvals import lapsing  # noqa: F401
        from delegations.external import receivers as external  # noqa: F401
        from delegations.webhooks import receivers as webhooks  # noqa: F401
