import pytest

from molecule_runtime.agent.preflight import preflight
from molecule_runtime.config import load_spec
from molecule_runtime.config.bare_models import ALIASES
from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models import catalogue

KEYS = {"ANTHROPIC_API_KEY": "dummy", "OPENAI_API_KEY": "dummy"}


def spec_of(runtime="claude-code", **config):
    return load_spec("", {"runtime": runtime, **config}).spec


@pytest.mark.parametrize(
    ("config", "model"),
    [
        ({}, "anthropic:claude-opus-5-5"),
        ({"model": "Sonnet[1m]"}, "anthropic:claude-sonnet-5-5"),
        ({"runtime_config": {"model": "haiku"}}, "anthropic:claude-haiku-5-5"),
        ({"model": "claude-opus-4-7"}, "anthropic:claude-opus-4-7"),
        ({"runtime": "codex", "model": "gpt-5"}, "openai:gpt-5"),
        ({"runtime": "codex", "model": "openai-responses:mine"}, "openai-responses:mine"),
    ],
)
def test_a_bare_name_an_alias_or_none_passes_preflight(config, model):
    spec = spec_of(**config)

    assert (spec.model, preflight(spec, KEYS)) == (model, [])


def test_phases_and_fallbacks_take_aliases_too_and_other_runtimes_do_not():
    phases = [{"name": "a", "prompt": "A.", "model": "haiku"}, {"name": "b", "prompt": "B."}]
    spec = spec_of(phases=phases, runtime_config={"fallback_models": ["sonnet"]})

    assert [phase.model for phase in spec.phases] == ["anthropic:claude-haiku-5-5", ""]
    assert spec.runtime_config.fallback_models == ["anthropic:claude-sonnet-5-5"]
    assert "is not provider:name" in preflight(spec_of("builtin", model="sonnet"), KEYS)[0]


def test_every_alias_has_a_price_and_the_long_window():
    for model in {spec_of(runtime, model=alias).model for runtime in ALIASES for alias in ALIASES[runtime]}:
        assert catalogue.cost(model, Usage(input_tokens=1000)) > 0
        assert catalogue.window(model) >= 1_000_000


def test_the_key_takes_the_place_of_a_subscription_that_a_team_asks_for():
    spec = spec_of(runtime_config={"required_env": ["CLAUDE_CODE_OAUTH_TOKEN"]})

    [problem] = preflight(spec, {"CLAUDE_CODE_OAUTH_TOKEN": "dummy"})

    assert preflight(spec, KEYS) == []
    assert ("needs the secret ANTHROPIC_API_KEY" in problem, "cannot stand in" in problem) == (True, True)
