"""Encrypts under MOLECULE_SECRET_KEY, and still decrypts what an old key encrypted."""

import base64
from typing import Any

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from django.apps import apps
from django.conf import settings
from django.db import models
from django.utils.crypto import salted_hmac

from workspaces.errors import Conflict


class Unreadable(Conflict):
    pass


class CiphertextField(models.TextField[str, str]):
    """Holds what `encrypt` returned, or nothing. A change of key reaches every column of this kind, and no other."""

    def deconstruct(self) -> Any:
        name, _, args, kwargs = super().deconstruct()
        return name, "django.db.models.TextField", args, kwargs


def encrypt(text: str) -> str:
    return _keys().encrypt(text.encode()).decode()


def decrypt(ciphertext: str, name: str) -> str:
    try:
        return _keys().decrypt(ciphertext).decode()
    except InvalidToken:
        raise Unreadable(
            f"The secret {name} was encrypted under another key: list that key in MOLECULE_OLD_SECRET_KEYS, "
            "or set the secret again."
        ) from None


def reencrypt() -> tuple[int, list[str]]:
    """Encrypt every stored value under the current key. Returns how many, and the rows that no known key opens."""
    done, unreadable, keys = 0, [], _keys()
    columns = [(m, f.name) for m in apps.get_models() for f in m._meta.fields if isinstance(f, CiphertextField)]
    for model, column in columns:
        rows = model._base_manager.exclude(**{column: ""})
        for row in rows.iterator():
            old = getattr(row, column)
            try:
                new = keys.rotate(old).decode()
            except InvalidToken:
                unreadable.append(f"{model._meta.verbose_name} {row}")
            else:  # a value that was written meanwhile stays
                done += rows.filter(pk=row.pk, **{column: old}).update(**{column: new})
    return done, unreadable


def _keys() -> MultiFernet:
    keys = [settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS]
    derived = (salted_hmac("workspaces.cipher", "", key, algorithm="sha256").digest() for key in keys)
    return MultiFernet([Fernet(base64.urlsafe_b64encode(key)) for key in derived])
