"""Gives `provider:name` to the bare model names and aliases that Claude Code and Codex take.

It is done as the configuration is read, so that prices, windows and budgets all go by the model that is really called.
"""

from molecule_runtime.spec import AgentSpec

PROVIDERS = {"claude-code": "anthropic", "codex": "openai"}
# What the programs themselves make of these names, which a test asks them.
ALIASES = {
    "claude-code": {
        "default": "claude-opus-5-5",
        "best": "claude-opus-5-5",
        "opus": "claude-opus-5-5",
        "opusplan": "claude-sonnet-5-5",  # Opus only in plan mode, which needs a person
        "sonnet": "claude-sonnet-5-5",
        "haiku": "claude-haiku-5-5",
        "fable": "claude-fable-5-2",
    },
    "codex": {"default": "gpt-6.1-sol"},
}
LONG_SUFFIX, LONG_WINDOW = "[1m]", 1_000_000  # the models behind the aliases have that window without being asked


def complete_models(spec: AgentSpec) -> None:
    """Write out every model that a spec names, if its runtime has only one provider."""
    if spec.runtime not in PROVIDERS or spec.runtime_config.adapter_module:
        return
    options = spec.runtime_config.model_extra
    assert options is not None
    written, spec.model = spec.model.strip().lower(), _complete(spec.runtime, spec.model)
    if written.endswith(LONG_SUFFIX) and written.removesuffix(LONG_SUFFIX) not in ALIASES[spec.runtime]:
        options.setdefault("context_window", LONG_WINDOW)
    for phase in spec.phases:
        phase.model = phase.model and _complete(spec.runtime, phase.model)
    for entry in spec.palette:
        if entry.skill and entry.model:  # a sub-agent may have another runtime
            entry.model = _complete(spec.runtime, entry.model)
    if isinstance(fallbacks := options.get("fallback_models"), list):
        options["fallback_models"] = [_complete(spec.runtime, m) if isinstance(m, str) else m for m in fallbacks]


def _complete(runtime: str, model: str) -> str:
    name = model.strip() or "default"
    if name.lower().endswith(LONG_SUFFIX):
        name = name[: -len(LONG_SUFFIX)]
    return name if ":" in name else f"{PROVIDERS[runtime]}:{ALIASES[runtime].get(name.lower(), name)}"
