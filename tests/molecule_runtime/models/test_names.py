"""The models that we tell users to run, against what the installed SDKs and the model library know."""

import re
import typing

from anthropic.types import Model
from openai.types.shared import ChatModel
from pydantic_ai.providers import infer_provider_class

from molecule_runtime.config.bare_models import ALIASES, PROVIDERS
from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models import catalogue
from tests.harness.fleet import ROOT

PLACES = ("README.md", "docker-compose.yml", "docs", "examples", "molecule", "delegations", "molecule_runtime")
MODEL = re.compile(r"\b(openai|anthropic)[a-z-]*:(?:\$\{\w+:-)?((?:gpt|claude|o\d)[\w.-]*\w)")
LISTED = {"openai": typing.get_args(ChatModel), "anthropic": typing.get_args(typing.get_args(Model)[0])}


def named():
    paths = [path for place in PLACES for path in (ROOT / place, *(ROOT / place).rglob("*"))]
    texts = [path.read_text() for path in paths if path.suffix in (".md", ".yaml", ".yml", ".py", ".html")]
    return {found for text in texts for found in MODEL.findall(text)}


def test_the_models_that_we_name_are_few_listed_priced_and_not_deprecated():
    behind_aliases = {(PROVIDERS[runtime], name) for runtime, names in ALIASES.items() for name in names.values()}
    assert named()
    assert len(named() - behind_aliases) <= 2
    for provider, name in named():
        assert name in LISTED[provider]
        assert infer_provider_class(provider).model_profile(name).get("deprecation") is None
        assert catalogue.cost(f"{provider}:{name}", Usage(input_tokens=1000))
