"""Encrypts under MOLECULE_SECRET_KEY, and still decrypts what an old key encrypted."""

import base64

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from django.conf import settings
from django.utils.crypto import salted_hmac

from workspaces.errors import Conflict


class Unreadable(Conflict):
    pass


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


def _keys() -> MultiFernet:
    keys = [settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS]
    derived = (salted_hmac("workspaces.cipher", "", key, algorithm="sha256").digest() for key in keys)
    return MultiFernet([Fernet(base64.urlsafe_b64encode(key)) for key in derived])
