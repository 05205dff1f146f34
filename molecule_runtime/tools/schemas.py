"""Makes a tool's JSON Schema one that every provider takes."""

import json
from dataclasses import replace
from typing import Any

from molecule_runtime.kernel.tool import Tool

Schema = dict[str, Any]
# OpenAI and Anthropic refuse a whole request for one of these at the root of one tool's schema.
NOT_AT_THE_ROOT = ("$ref", "allOf", "anyOf", "oneOf", "not", "enum", "const", "if", "then", "else")
DEEPEST = 8


def with_plain_root(tool: Tool) -> Tool:
    """Give the tool's schema one object of properties at its root. What that cannot say moves to its description."""
    if not (rules := {key: tool.parameters[key] for key in NOT_AT_THE_ROOT if key in tool.parameters}):
        return tool
    properties, required = _gathered(tool.parameters, tool.parameters, DEEPEST)
    schema = {key: value for key, value in tool.parameters.items() if key not in rules}
    schema |= {
        "type": "object",
        "properties": properties,
        "required": [name for name in properties if name in required],
    }
    description = f"{tool.description}\n\nIts arguments must also meet this JSON Schema: {json.dumps(rules)}"
    return replace(tool, parameters=schema, description=description.strip())


def _gathered(schema: Any, root: Schema, depth: int) -> tuple[Schema, set[str]]:
    """Collect every property that some branch has, and those that all require."""
    if not (isinstance(schema, dict) and depth):
        return {}, set()
    properties, required = dict(schema.get("properties", {})), set(schema.get("required", ()))
    groups = [[each] for each in (_referred(schema, root), *schema.get("allOf", ()))]
    for group in filter(None, [*groups, schema.get("anyOf"), schema.get("oneOf")]):
        branches = [_gathered(branch, root, depth - 1) for branch in group]
        required |= set.intersection(*(names for _, names in branches))
        for name in dict.fromkeys(name for found, _ in branches for name in found):
            forms = list({json.dumps(found[name]): found[name] for found, _ in branches if name in found}.values())
            properties.setdefault(name, forms[0] if len(forms) == 1 else {"anyOf": forms})
    return properties, required


def _referred(schema: Schema, root: Schema) -> Any:
    target: Any = root if str(schema.get("$ref")).startswith("#/") else None
    for name in str(schema.get("$ref")).split("/")[1:]:
        target = target.get(name) if isinstance(target, dict) else None
    return target
