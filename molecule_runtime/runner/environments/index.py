"""How this machine reaches its package index, as variables for uv. pip's settings count where uv has none."""

import configparser
import os
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.text import MASK, Masker

PASSED_ON = re.compile(
    r"UV_(DEFAULT_INDEX|INDEX(_\w+)?|EXTRA_INDEX_URL|FIND_LINKS|NO_INDEX|OFFLINE|INSECURE_HOST|NATIVE_TLS|SYSTEM_CERTS"
    r"|HTTP_\w+|CONCURRENT_\w+|KEYRING_PROVIDER|EXCLUDE_NEWER|PRERELEASE|TORCH_BACKEND|CONFIG_FILE|NO_CONFIG"
    r"|CREDENTIALS_DIR|NO_BUILD|NO_BINARY(_PACKAGE)?)"
    r"|(?i:(https?|all|no)_proxy)|SSL_(CERT_FILE|CERT_DIR|CLIENT_CERT)|GIT_SSL_CAINFO|NETRC|XDG_CONFIG_(HOME|DIRS)"
)
NAMES_AN_INDEX = ("UV_DEFAULT_INDEX", "UV_INDEX_URL", "UV_INDEX", "UV_EXTRA_INDEX_URL")
PATHS = ("UV_CONFIG_FILE", "UV_CREDENTIALS_DIR", "NETRC", "SSL_CERT_FILE", "SSL_CERT_DIR", "SSL_CLIENT_CERT")
CREDENTIALS = re.compile(r"(?<=://)[^/\s]+(?=@)")
TRUE = ("1", "true", "yes", "on")


def variables(env: Mapping[str, str] = os.environ) -> dict[str, str]:
    """Return what a build needs of the worker's settings. It has a `HOME` of its own, so files there are named."""
    home = Path(env.get("HOME") or os.path.expanduser("~"))  # noqa: PTH111 (it never raises)
    data = Path(env.get("XDG_DATA_HOME") or home / ".local/share")
    at_home = {"XDG_CONFIG_HOME": home / ".config", "NETRC": home / ".netrc"}
    at_home["UV_CREDENTIALS_DIR"] = data / "uv/credentials"
    found = {name: str(path) for name, path in at_home.items() if os.path.exists(path)}  # noqa: PTH110 (likewise)
    found |= {name: value for name, value in env.items() if value and PASSED_ON.fullmatch(name)}
    found = _of_pip(_pip_settings(env, home), _uv_has_an_index(found)) | found
    if links := found.get("UV_FIND_LINKS"):
        found["UV_FIND_LINKS"] = ",".join(_absolute(link.strip()) for link in links.split(","))
    single = (*PATHS, "UV_DEFAULT_INDEX", "UV_INDEX_URL")
    return found | {name: _absolute(found[name]) for name in single if name in found}


def local_paths(variables: Mapping[str, str]) -> list[Path]:
    """List the files and folders that these settings name, which a build must be able to read."""
    names = (*PATHS, *NAMES_AN_INDEX, "UV_FIND_LINKS")
    words = [word for name in names for word in re.split(r"[\s,]+", variables.get(name, ""))]
    paths = [Path(unquote(word.removeprefix("file://"))) for word in words]
    return [path for path in (*paths, *_uv_files(variables)) if path.is_absolute() and os.access(path, os.R_OK)]


def masked(text: str, variables: Mapping[str, str]) -> str:
    """Hide the credentials of indexes and proxies in a message."""
    known = [value for name, value in variables.items() if name.endswith("_PASSWORD")]
    known += [found.rpartition(":")[2] for value in variables.values() for found in CREDENTIALS.findall(value)]
    return CREDENTIALS.sub(MASK, Masker([*known, *map(unquote, known)])(text))


def _of_pip(pip: Mapping[str, str], uv_has_an_index: bool) -> dict[str, str]:
    found = {
        "UV_FIND_LINKS": ",".join(pip.get("find-links", "").split()),
        "UV_INSECURE_HOST": " ".join(pip.get("trusted-host", "").split()),
        "UV_HTTP_TIMEOUT": pip.get("timeout", pip.get("default-timeout", "")).partition(".")[0],
        "SSL_CERT_FILE": pip.get("cert", ""),
        "SSL_CLIENT_CERT": pip.get("client-cert", ""),
        "ALL_PROXY": pip.get("proxy", ""),
    }
    if not uv_has_an_index:
        found["UV_DEFAULT_INDEX"], found["UV_NO_INDEX"] = pip.get("index-url", ""), pip.get("no-index", "")
        if more := pip.get("extra-index-url", "").split():  # pip takes the best of them all
            found["UV_EXTRA_INDEX_URL"], found["UV_INDEX_STRATEGY"] = " ".join(more), "unsafe-best-match"
    return {name: value for name, value in found.items() if value}


def _pip_settings(env: Mapping[str, str], home: Path) -> dict[str, str]:
    """Read pip's files and variables, in pip's order."""
    folders = [Path(folder, "pip") for folder in (env.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(os.pathsep)]
    folders += [Path("/etc"), home / ".pip", home / "Library/Application Support/pip"]
    folders += [Path(env.get("XDG_CONFIG_HOME") or home / ".config", "pip"), Path(sys.prefix)]
    chosen = env.get("PIP_CONFIG_FILE", "")
    paths = [] if chosen == os.devnull else [*(folder / "pip.conf" for folder in folders), Path(chosen)]
    parser = configparser.RawConfigParser(strict=False)
    for path in paths:
        try:
            parser.read(path, encoding="utf-8-sig")
        except (configparser.Error, UnicodeError):  # its message could quote a password
            raise Misdeployed(f"The worker's {path} is not a configuration file that pip can read.") from None
    settings = [pair for section in ("global", "install") if section in parser for pair in parser.items(section)]
    settings += [(name[4:], value) for name, value in env.items() if name.startswith("PIP_") and value]
    return {name.lower().replace("_", "-"): value.strip() for name, value in settings}


def _uv_has_an_index(variables: Mapping[str, str]) -> bool:
    keys = set[str]()
    for path in _uv_files(variables):
        with suppress(OSError, ValueError, TypeError):  # uv will say what is wrong with it
            settings = tomllib.loads(path.read_text())
            keys |= {*settings, *settings.get("pip", ())}
    in_files = keys & {"index", "index-url", "extra-index-url", "no-index"}
    return bool(in_files or variables.keys() & NAMES_AN_INDEX)


def _uv_files(variables: Mapping[str, str]) -> Iterator[Path]:
    if chosen := variables.get("UV_CONFIG_FILE"):
        yield Path(chosen)
    elif variables.get("UV_NO_CONFIG", "").lower() not in TRUE:
        folders = [variables.get("XDG_CONFIG_HOME"), *variables.get("XDG_CONFIG_DIRS", "/etc/xdg").split(os.pathsep)]
        yield from (Path(folder, "uv/uv.toml") for folder in (*folders, "/etc") if folder)


def _absolute(place: str) -> str:
    return place if "://" in place else os.path.abspath(os.path.expanduser(place))  # noqa: PTH100, PTH111
