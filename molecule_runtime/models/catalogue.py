"""Looks up a model's prices and window in genai-prices, which is read offline and loaded on first use."""

import functools
from decimal import Decimal
from typing import TYPE_CHECKING

from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models.providers import provider_of

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, Provider


def cost(model: str, usage: Usage, vendor: str = "") -> Decimal | None:
    """Return the list price of one call in US dollars, or None for a model that has none."""
    if (found := _find(model, vendor)) is None:
        return None
    import genai_prices

    counts = usage.model_dump()
    counts["output_reasoning_tokens"] = counts.pop("thinking_tokens")
    provider, info = found
    # A server may report parts that are larger than their whole, and must not get the call for free.
    for billed in (counts, {name: counts[name] for name in ("input_tokens", "output_tokens")}):
        try:
            return info.calc_price(genai_prices.Usage(**{k: n for k, n in billed.items() if n}), provider).total_price
        except ValueError:
            continue
    return None


def window(model: str, vendor: str = "") -> int | None:
    """Return a model's context window in tokens, if it is known."""
    found = _find(model, vendor)
    return found[1].context_window if found else None


@functools.lru_cache(maxsize=1024)
def _find(model: str, vendor: str) -> "tuple[Provider, ModelInfo] | None":
    if not (name := model.strip().partition(":")[2]):
        return None
    from genai_prices.data_snapshot import get_snapshot

    try:
        return get_snapshot().find_provider_model(name, None, vendor or provider_of(model), None)
    except LookupError:
        return None
