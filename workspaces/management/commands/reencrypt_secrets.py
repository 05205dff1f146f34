from typing import Any

from django.core.management import BaseCommand, CommandError

from workspaces import secrets
from workspaces.errors import Refused


class Command(BaseCommand):
    help = "Encrypts every secret under MOLECULE_SECRET_KEY, so that MOLECULE_OLD_SECRET_KEYS can be emptied."

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            self.stdout.write(f"Secrets encrypted under the current key: {secrets.reencrypt()}.")
        except Refused as refusal:
            raise CommandError(f"Nothing was changed. {refusal}") from None
