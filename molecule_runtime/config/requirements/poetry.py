"""Writes Poetry's tables as the lines of a requirements file, since uv does not read them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

CLAUSE = re.compile(r"(\^|~=|~|[<>!=]=|[<>=])?\s*(\d[\w.*+!-]*)")


def lines(poetry: Mapping[str, Any]) -> Iterator[str]:
    """Yield the sources and the main dependencies of `[tool.poetry]`."""
    for source in poetry.get("source", ()):
        if "url" in source:
            yield f"--extra-index-url {source['url']}"
    for name, wanted in poetry.get("dependencies", {}).items():
        for choice in wanted if isinstance(wanted, list) else [wanted]:
            table = {"version": choice} if isinstance(choice, str) else choice
            if name != "python" and not table.get("optional"):
                yield _line(name, table)


def specifier(constraint: str) -> str:
    """Write a constraint such as `^1.2` in the standard way. Of several choices the last counts: there is no "or"."""
    return ",".join(operator + version for operator, version in _clauses(constraint.rpartition("|")[2]))


def _line(name: str, table: Mapping[str, Any]) -> str:
    extras = f"[{','.join(table['extras'])}]" if table.get("extras") else ""
    if "git" in table:
        url = re.sub(r"^(\w+@[\w.-]+):", r"ssh://\1/", table["git"]).removeprefix("git+")
        ref = next((f"@{table[key]}" for key in ("rev", "tag", "branch") if key in table), "")
        wanted = f" @ git+{url}{ref}" + (f"#subdirectory={table['subdirectory']}" if "subdirectory" in table else "")
    elif place := table.get("url") or table.get("path"):
        wanted = f" @ {place}"
    else:
        wanted = specifier(table.get("version", "*"))
    choices = [_clauses(choice) for choice in table.get("python", "").split("||")]
    python = " or ".join(" and ".join(_python_marker(*clause) for clause in choice) for choice in choices)
    platform = f"sys_platform == '{table['platform']}'" if "platform" in table else ""
    markers = " and ".join(f"({marker})" for marker in (python, platform, table.get("markers")) if marker)
    return f"{name}{extras}{wanted}" + (f" ; {markers}" if markers else "")


def _python_marker(operator: str, version: str) -> str:
    return f"python{'_full' if version.count('.') > 1 else ''}_version {operator} '{version}'"


def _clauses(constraint: str) -> Iterator[tuple[str, str]]:
    for operator, version in CLAUSE.findall(constraint):
        if operator not in ("^", "~"):
            yield "==" if operator in ("", "=") else operator, version
            continue
        parts = [int(part) for part in re.split(r"[^\d.]", version)[0].split(".") if part]
        first_not_zero = next((place for place, part in enumerate(parts) if part), len(parts) - 1)
        raised = first_not_zero if operator == "^" else min(1, len(parts) - 1)
        yield ">=", version.removesuffix(".*")
        yield "<", ".".join(map(str, [*parts[:raised], parts[raised] + 1]))
