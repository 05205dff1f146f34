"""The platform's keys: those in the environment, and for the rest, generated ones that the data folder keeps."""

import secrets
from collections.abc import Mapping
from pathlib import Path

from molecule.stack import StackError
from molecule.stack.folder import write_private

SECRET_KEY, ADMIN_TOKEN, ADMIN_PASSWORD = "MOLECULE_SECRET_KEY", "ADMIN_TOKEN", "MOLECULE_ADMIN_PASSWORD"
RANDOM_BYTES = {SECRET_KEY: 48, ADMIN_TOKEN: 32, ADMIN_PASSWORD: 12}


def read(path: Path) -> dict[str, str]:
    """Read the stored keys. An empty value records that the key came from the environment; we never store those."""
    lines = path.read_text(errors="replace").splitlines() if path.exists() else []
    return {name.strip(): value.strip() for name, _, value in (line.partition("=") for line in lines) if name.strip()}


def provide(path: Path, environ: Mapping[str, str], *, has_data: bool) -> dict[str, str]:
    """Return every key: from `environ`, else from the file, else a new one, which is stored."""
    kept = read(path)
    given = {name: value for name in RANDOM_BYTES if (value := environ.get(name, "").strip())}
    if (has_data or SECRET_KEY in kept) and not (given.get(SECRET_KEY) or kept.get(SECRET_KEY)):
        raise StackError(
            f"The secrets in {path.parent} are encrypted with a key that is not in {path.name}; set {SECRET_KEY}."
        )
    updated = kept | {
        name: kept.get(name) or ("" if name in given else secrets.token_hex(size))
        for name, size in RANDOM_BYTES.items()
    }
    if updated != kept:
        write_private(path, "".join(f"{name}={value}\n" for name, value in updated.items()))
    path.chmod(0o600)
    return {name: updated[name] for name in RANDOM_BYTES} | given
