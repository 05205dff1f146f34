from decimal import Decimal

import pytest
from genai_prices import Usage as Counts
from genai_prices import calc_price

from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models import catalogue
from molecule_runtime.scripted import Fault, Say
from molecule_runtime.text import Masker, to_mask
from tests.molecule_runtime.kit import Work, builtin
from tests.molecule_runtime.models.raw import chat, intercept, once


def test_cached_and_thinking_tokens_are_part_of_the_input_and_the_output(server, name):
    server.script = [Say("Done.", thinking="x" * 20, tokens=(120, 9), cached=100)]

    usage = Work(builtin(server, name)).run().usage

    assert usage == Usage(input_tokens=120, output_tokens=9, thinking_tokens=5, cache_read_tokens=100)


@pytest.mark.parametrize(
    ("reported", "expected"),
    [
        ({"total_tokens": 1016}, {"output_tokens": 996, "thinking_tokens": 572}),
        (
            {"total_tokens": 1016, "completion_tokens_details": {"reasoning_tokens": 572}},
            {"output_tokens": 996, "thinking_tokens": 572},
        ),
        ({"total_tokens": 444, "completion_tokens_details": {"reasoning_tokens": 400}}, {"thinking_tokens": 400}),
        ({"prompt_cache_hit_tokens": 16}, {"cache_read_tokens": 16}),
    ],
)
def test_usage_is_counted_once_and_as_it_is_billed(server, reported, expected):
    usage = {"prompt_tokens": 20, "completion_tokens": 424} | reported
    intercept(server, once([chunk | {"usage": usage} for chunk in chat({"content": "Done."})]))

    assert Work(builtin(server, "openai:any")).run().usage == Usage(
        **{"input_tokens": 20, "output_tokens": 424} | expected
    )


def test_a_list_price_charges_each_kind_of_token_at_its_own_rate():
    def cost(**cache):
        return catalogue.cost("anthropic:claude-sonnet-4-6", Usage(input_tokens=10_000, output_tokens=100, **cache))

    assert cost() == calc_price(Counts(input_tokens=10_000, output_tokens=100), "claude-sonnet-4-6").total_price
    assert Decimal(0) < cost(cache_read_tokens=9000) < cost() < cost(cache_write_tokens=9000)
    assert cost(cache_write_tokens=9000) < cost(cache_write_tokens=9000, cache_write_1h_tokens=9000)
    assert cost(cache_read_tokens=99_000) == cost()


def test_a_model_is_priced_by_who_serves_it():
    usage = Usage(input_tokens=1000)

    assert (
        catalogue.cost("openai:deepseek-chat", usage, "deepseek") == catalogue.cost("deepseek:deepseek-chat", usage) > 0
    )
    assert [catalogue.cost(model, usage) for model in ("openai:deepseek-chat", "ollama:mistral", "")] == [None] * 3


@pytest.mark.parametrize("key", ["ollama", "EMPTY", "none", "not-needed", "lm-studio", "sk-no-key-required"])
def test_a_placeholder_key_is_not_masked(key):
    assert Masker([key, "ollama-1f9c"])(f"Give {key}, not ollama-1f9c.") == f"Give {key}, not [secret]."


def test_the_tokens_of_a_stream_that_ends_in_an_error_count(server):
    server.script = [Say("One two three four.", tokens=(100, 5), faults=[Fault.ERROR_INSIDE])]

    assert Work(builtin(server, "anthropic:any")).run().usage.input_tokens == 200


def test_the_settings_in_a_projects_env_file_are_not_masked():
    secrets = {"LANGSMITH_PROJECT": "research", "MODEL": "gpt-4o", "SECRET_PROJECT": "heron-1", "WORD": "heron-2"}

    assert Masker(to_mask(secrets))(" ".join(secrets.values())) == "research gpt-4o [secret] [secret]"
