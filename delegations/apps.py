from django.apps import AppConfig


class DelegationsConfig(AppConfig):
    name = "delegations"

    def ready(self) -> None:
        from delegations.executors.external import receivers as external  # noqa: F401
        from delegations.features.a2a import notifications  # noqa: F401
        from delegations.features.approvals import expiry  # noqa: F401
        from delegations.features.webhooks import receivers as webhooks  # noqa: F401
        from delegations.ledger import receivers  # noqa: F401
