from django.apps import AppConfig


class MoleculeConfig(AppConfig):
    name = "molecule"

    def ready(self) -> None:
        # Here and not in __init__.py, so that the command line starts without loading Celery.
        from molecule import celery  # noqa: F401
