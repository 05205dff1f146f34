from django.apps import AppConfig


class ConsoleConfig(AppConfig):
    name = "molecule.console"
