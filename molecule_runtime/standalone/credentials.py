"""Gets the agent's token, and keeps it in a file."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from molecule_runtime.kernel.ending import Failure
from molecule_runtime.standalone.platform import Platform, Refusal

ADVICE = "Start it once with WORKSPACE_TOKEN, or with ADMIN_TOKEN."


def known_token(file: Path, env: Mapping[str, str]) -> str:
    """Return the token that was given, or else the one that was kept, or "" at the first start."""
    given = env.get("WORKSPACE_TOKEN", "").strip()
    try:
        token = given or file.read_text(errors="replace").strip()
    except FileNotFoundError:
        return ""
    except OSError as error:
        raise Failure(f"The token in {file} cannot be read: {error.strerror}.") from None
    if not (token.isascii() and token.isprintable()):
        raise Failure(f"{'WORKSPACE_TOKEN' if given else file} does not hold a token.")
    return token


def first_token(platform: Platform, file: Path, admin_token: str, registration: dict[str, Any]) -> str:
    """Get and keep a new token: issued with the admin token, or else by the workspace's open registration."""
    write_token(file, "")  # the token is shown once, so there must be a place for it first
    path, body = (f"{platform.workspace}/tokens", {}) if admin_token else ("/registry/register", registration)
    try:
        token = platform.post(path, body, admin_token).get("auth_token")
    except Refusal as refusal:
        advice = f" {ADVICE}" if refusal.status == 401 and not admin_token else ""
        raise Failure(f"The agent could not get its token: {refusal}{advice}") from None
    if not token:
        raise Failure(f"This workspace has a token already, and it is not in {file}. {ADVICE}")
    write_token(file, token)
    return str(token)


def keep_token(file: Path, token: str) -> None:
    """Keep a token that was given, unless it is there already: replacing the file would uncover it to runners."""
    with suppress(Failure):
        if known_token(file, {}) == token:
            return
    with suppress(Failure):  # it can be given again, so a read-only folder is no fault
        write_token(file, token)


def write_token(file: Path, token: str) -> None:
    try:
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=file.parent, prefix=file.name, delete=False) as draft:  # mode 0600
            draft.write(token)
            draft.flush()
            os.fsync(draft.fileno())
        Path(draft.name).replace(file)
    except OSError as error:
        raise Failure(f"The token cannot be kept in {file}: {error.strerror}. Set CONFIGS_DIR.") from None
