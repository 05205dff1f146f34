"""Keeps credentials out of memories, which outlive the work that made them and are shown to others."""

import re
from uuid import UUID

from molecule_runtime.text import MASK
from workspaces.errors import Refused, TooLarge
from workspaces.setup import secrets
from workspaces.setup.limits import LONGEST_MEMORY

NAMES = "(?:password|passwd|secret|token|(?:api|access|secret|private)[_ -]?key)"

# Each matches what to hide, after the group `keep` if it has one.
CREDENTIALS = [
    re.compile(pattern)
    for pattern in (
        r"(?s)-----BEGIN [A-Z ]{0,30}PRIVATE KEY[A-Z ]{0,10}-----.*?(?:-----END [A-Z ]{1,50}-----|\Z)",
        r"(?<![\w-])(?:sk-|[sr]k_(?:live|test)_|gh[opsur]_|github_pat_|glpat-|xox[a-z]-|whsec_|hf_|npm_|AIza)"
        r"(?=[\w-]*[A-Z0-9])[\w-]{16,}",
        r"\b(?:AKIA|ASIA)[A-Z0-9]{16}\b",
        r"(?<![\w-])eyJ[\w-]{8,}\.[\w-]{8,}\.[\w-]*",
        r"(?P<keep>://[^\s:/@]{0,200}:)[^\s/]{1,200}(?=@)",
        r"(?i)(?P<keep>\bauthorization[\"']?: ?[\"']?(?:basic|bearer|token) )[\w.~+/=-]+",
        r"(?i)(?P<keep>\bbearer )(?=[\w.~+/-]*\d)[\w.~+/=-]{16,}",
        rf"(?i)(?P<keep>{NAMES}[\"']? ?(?:=|:(?= ?[\"'])) ?)"
        r"(?:\"[^\"\n]{4,200}\"|'[^'\n]{4,200}'|[^\s\"'&]{4,})",
        # In prose, "the token: a word" is no credential; a value with a digit or a sign in it probably is.
        rf"(?i)(?P<keep>{NAMES}(?:: ?| is ))"
        r"(?=\S{0,200}[\d_!@#$%^&*+/=])\S{6,}",
    )
]


def redact(workspace_id: UUID, content: str) -> str:
    """Check the content's size, and mask the workspace's secrets and whatever looks like a credential."""
    if not content.strip():
        raise Refused("content: A memory cannot be empty.")
    if len(content) > LONGEST_MEMORY:
        raise TooLarge(f"content: A memory is at most {LONGEST_MEMORY} characters long.")
    content = secrets.masker(workspace_id)(content)
    for pattern in CREDENTIALS:
        content = pattern.sub(lambda found: found.groupdict().get("keep", "") + MASK, content)
    return content
