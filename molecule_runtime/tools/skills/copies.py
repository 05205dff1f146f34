"""Copies skills' files into the workdir, so that their programs have the same path on every machine."""

import hashlib
import json
import re
import threading
from itertools import islice
from pathlib import Path

from molecule_runtime.config.skills.contents import contents
from molecule_runtime.config.skills.programs import can_run_programs, has_shell
from molecule_runtime.spec import AgentSpec, Skill
from molecule_runtime.text import json_object

HOME = Path(".skills")
MOST_FILES = 5000
MOST_BYTES = 32 << 20  # of one skill; what is left over is linked to, and so is not stored with the steps

_copying = threading.Lock()  # the calls of one reply run side by side


def place_of(spec: AgentSpec, skill: Skill) -> Path | None:
    """Return where the agent's programs find a skill's files, or None if it has no files or runs no programs."""
    if not (skill.folder and can_run_programs(spec)):
        return None
    if has_shell(spec) and (spec.runtime_config.model_extra or {}).get("working_directory"):
        return Path(skill.folder)  # its shell is not in the workdir
    return HOME / re.sub(r"^\.|[^\w.-]", "-", skill.id)


def copy_files(spec: AgentSpec, skill: Skill, workdir: Path) -> None:
    """Bring a skill's copy up to date. What the agent has changed in it stays, until that file of the skill changes."""
    if not (place := place_of(spec, skill)) or place.is_absolute():
        return
    folder, record = Path(skill.folder), workdir / HOME / f".{place.name}.json"
    room = min(MOST_BYTES, spec.runtime_config.workdir.max_size // 4)
    with _copying:
        before, digests = (json_object(record.read_text()) if record.exists() else None) or {}, {}
        if not before:
            _write(workdir / HOME / ".gitignore", b"*\n")
        names = list(islice(contents(folder), MOST_FILES))
        for packages in {name.parent / "node_modules" for name in names}:
            if (folder / packages).is_dir() and not (workdir / place / packages).exists():
                _link(workdir / place / packages, folder / packages)
        for name in names:
            source, target = folder / name, workdir / place / name
            if (status := source.stat()).st_size > room:
                _link(target, source)
                continue
            room -= status.st_size
            digests[str(name)] = digest = hashlib.sha256(content := source.read_bytes()).hexdigest()
            if before.get(str(name)) != digest or not target.exists():
                _write(target, _runnable(content), executable=content.startswith(b"#!") or bool(status.st_mode & 0o100))
        if digests != before:
            record.write_text(json.dumps(digests))


def _runnable(content: bytes) -> bytes:
    """Take out the Windows line ends with which a script would not start."""
    return content.replace(b"\r\n", b"\n") if re.match(rb"#!.*\r\n", content) else content


def _write(target: Path, content: bytes, *, executable: bool = False) -> None:
    _clear(target)
    target.write_bytes(content)
    target.chmod(0o755 if executable else 0o644)


def _link(target: Path, source: Path) -> None:
    if not (target.is_symlink() and target.readlink() == source):
        _clear(target)
        target.symlink_to(source)


def _clear(target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)  # or a write would go through a link, to the skill itself
