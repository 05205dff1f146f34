"""Fills in the `${NAME}` of an org.yaml, and says where a value has gone that is then stored in the clear."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from molecule_runtime.config.document import Document, Key
from molecule_runtime.spec import VARIABLE
from molecule_runtime.text import names_a_credential

# The keys whose text a model is shown.
PROMPTS = {"system_prompt", "initial_prompt", "idle_prompt", "prompt", "prompt_prefix", "role", "description"}
PROMPTS |= {"initial_memories", "global_memories"}
# The keys that only choose among settings, so that their values reach neither a model nor the ledger's work.
CHOICES = {"model", "fallback_models", "runtime", "tier", "max_concurrent_tasks", "enabled", "timezone", "cron_expr"}
WITHOUT_EFFECT = {"channels", "workspace_dir"}  # keys of published teams
TOKEN = re.compile(
    r"^(sk-|[sr]k_|gh[opsur]_|github_pat_|glpat-|xox[a-z]-|whsec_|hf_|AIza|AKIA|eyJ|-----BEGIN)|://\S*:\S+@"
)


class Variables:
    def __init__(self, document: Document, values: Mapping[str, str]) -> None:
        self.document, self.values = document, values
        self.used: dict[str, str] = {}  # those that are set, and that the document names
        self.in_secrets = set(_secret_names(document.data))
        self._warnings: defaultdict[str, list[Key]] = defaultdict(list)

    def fill_in(self) -> None:
        self.document.data = self._expand(self.document.data, ())
        for warning, keys in self._warnings.items():
            others = len(set(keys)) - 1
            more = f" The same holds in {others} more {'place' if others == 1 else 'places'}." if others else ""
            self.document.warn(warning + more, *keys[0])

    def _expand(self, value: Any, key: Key) -> Any:
        if isinstance(value, dict):
            # In mcp_servers a variable is a secret, which the runner fills in.
            left = {"mcp_servers", *(WITHOUT_EFFECT if _is_member(key) else ())}
            values = {k: v if k in left else self._expand(v, (*key, k)) for k, v in value.items()}
            return {name: item for name, item in values.items() if item is not None}
        if isinstance(value, list):
            return [self._expand(item, (*key, n)) for n, item in enumerate(value)]
        if not isinstance(value, str):
            return value
        unset = [found[1] for found in VARIABLE.finditer(value) if found[2] is None and found[1] not in self.values]
        for name in unset:
            effect = f"the secret {key[-1]} is left alone" if _is_secret(key) else "it stays as written"
            self._warnings[f"The variable ${{{name}}} is not set, so {effect}."].append(key)
        return None if unset and _is_secret(key) else VARIABLE.sub(lambda found: self._fill(found, key), value)

    def _fill(self, found: re.Match[str], key: Key) -> str:
        name, default = found.groups()
        if not self.values.get(name) and default == "" and names_a_credential(name) and not PROMPTS.isdisjoint(key):
            return found[0]  # `${TOKEN:-}` is how a shell line asks whether the agent has that secret
        if name not in self.values:
            return found[0] if default is None else default
        value = self.used[name] = self.values[name]
        if not value or _is_secret(key):
            return value or default or ""
        variable = f"The variable ${{{name}}}"
        credential = name in self.in_secrets or names_a_credential(name) or TOKEN.search(value)
        if credential and (not PROMPTS.isdisjoint(key) or key[-2:] == ("workdir", "repo")):
            advice = f"Set the secret {name}, and the agent's programs will find it."
            self._warnings[f"{variable} looks like a credential, so it stays as written. {advice}"].append(key)
            return found[0]
        if credential or CHOICES.isdisjoint(key[-2:]):
            shown = ", and is shown to the model" if not PROMPTS.isdisjoint(key) else ""
            self._warnings[f"{variable} was filled in. Its value is stored unencrypted{shown}."].append(key)
        return value


def _is_member(key: Key) -> bool:
    """Tell whether a key is that of a workspace, or of the defaults for all."""
    return key == ("defaults",) or (len(key) % 2 == 0 and {*key[::2]} in ({"workspaces"}, {"workspaces", "children"}))


def _is_secret(key: Key) -> bool:
    return key[-2:-1] == ("secrets",) and _is_member(key[:-2])


def _secret_names(value: Any) -> Iterator[str]:
    """Yield the variables that some secret is made of."""
    for name, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        if name == "secrets" and isinstance(item, dict):
            yield from (found[1] for text in item.values() for found in VARIABLE.finditer(str(text)))
        else:
            yield from _secret_names(item)
