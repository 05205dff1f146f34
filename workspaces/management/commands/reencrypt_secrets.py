from typing import Any

from django.core.management import BaseCommand, CommandError

from workspaces.infrastructure import cipher
from workspaces.setup import secrets

MOST_NAMED = 20


class Command(BaseCommand):
    help = "Encrypts every stored credential under MOLECULE_SECRET_KEY, so that the old keys can be dropped."

    def handle(self, *args: Any, **options: Any) -> None:
        done, unreadable = cipher.reencrypt()
        secrets.rerun_failed_preflight()
        self.stdout.write(f"Values encrypted under the current key: {done}.")
        if unreadable:
            named = [f"The {row} was encrypted under another key." for row in unreadable[:MOST_NAMED]]
            advice = "List their key in MOLECULE_OLD_SECRET_KEYS and run this again, or set them anew."
            raise CommandError("\n".join([*named, f"Values left as they were: {len(unreadable)}. {advice}"]))
