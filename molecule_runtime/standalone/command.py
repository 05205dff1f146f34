import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID

import click

from molecule_runtime.config import ConfigError
from molecule_runtime.kernel.ending import Failure
from molecule_runtime.models.providers import is_address
from molecule_runtime.standalone.configuration import Sources
from molecule_runtime.standalone.platform import Platform
from molecule_runtime.standalone.process import Process

F = TypeVar("F", bound=Callable[..., Any])


def _option(name: str, variable: str, help: str, **more: Any) -> Callable[[F], F]:
    return click.option(name, envvar=variable, show_envvar=True, show_default=True, help=help, **more)


def _address(context: click.Context, option: click.Parameter, url: str) -> str:
    if url and not is_address(url):
        raise click.BadParameter(f"{url} is not an http or https URL.")
    return url.rstrip("/")


@click.command()
@_option("--workspace-id", "WORKSPACE_ID", "The external workspace that this agent is.", type=UUID, required=True)
@_option("--config-path", "WORKSPACE_CONFIG_PATH", "The folder with config.yaml.", type=Path, default=".")
@_option("--platform-url", "PLATFORM_URL", "Where the platform is.", default="http://127.0.0.1:8080", callback=_address)
@_option(
    "--public-url", "PUBLIC_URL", "Where others reach it. Without, it opens no port.", default="", callback=_address
)
@_option("--parent-id", "PARENT_ID", "An ancestor whose shared context joins the prompt.", type=UUID)
@_option("--adapter-module", "ADAPTER_MODULE", "A module whose Adapter runs in place of `runtime`.", default="")
@_option("--model", "MODEL_PROVIDER", "In place of `model` in config.yaml.", default="")
@_option("--token-dir", "CONFIGS_DIR", "Where .auth_token is kept, if not with config.yaml.", type=Path)
def main(workspace_id: UUID, platform_url: str, public_url: str, token_dir: Path | None, **sources: Any) -> None:
    """Run one agent outside the fleet.

    Its first start may need WORKSPACE_TOKEN or ADMIN_TOKEN in the environment.
    """
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("httpx").setLevel(logging.WARNING)
    token_file = (token_dir or sources["config_path"]) / ".auth_token"
    try:
        Process(Platform(platform_url, workspace_id), Sources(**sources), public_url, token_file, os.environ).run()
    except (ConfigError, Failure) as failure:
        raise click.ClickException(str(failure)) from None
