"""Makes a graph's `runtime.context`, and the same values for `config["configurable"]`."""

import dataclasses
from typing import Any

from pydantic import BaseModel
from typing_extensions import is_typeddict

from molecule_runtime.kernel import Mendable
from molecule_runtime.kernel.ending import describe
from molecule_runtime.spec import AgentSpec


def given_in(spec: AgentSpec) -> dict[str, Any]:
    return dict(getattr(spec.runtime_config, "context", None) or {})


def make(schema: Any, given: dict[str, Any]) -> Any:
    """Return the schema's defaults under what is given. It is None if a field is required and nothing is given."""
    if schema is None:
        return given or None
    if is_typeddict(schema):
        return {name: getattr(schema, name) for name in fields(schema) if name in vars(schema)} | given
    known = {name: value for name, value in given.items() if name in fields(schema) or not fields(schema)}
    try:
        return schema(**known)
    except (TypeError, ValueError) as error:
        if not known:
            return None  # the graph may do without
        raise Mendable(f"runtime_config.context does not fit {schema.__name__}: {describe(error)}") from None


def values(context: Any) -> dict[str, Any]:
    """List the values that are set. None is left out, so that `configurable.get(name, default)` gives its default."""
    if not isinstance(context, dict):
        context = {name: getattr(context, name, None) for name in fields(type(context))}
    return {name: value for name, value in context.items() if value is not None}


def missed(schema: Any, context: Any, error: Exception) -> Mendable | None:
    """Return the fault that an error stands for if the graph read a field of its context that has no value."""
    if isinstance(error, AttributeError) and context is None and error.obj is None:
        name = error.name
    elif isinstance(error, KeyError) and isinstance(context, dict) and error.args and str(error.args[0]) not in context:
        name = str(error.args[0])
    else:
        return None
    if name not in fields(schema):
        return None
    unset = [each for each in _required(schema) if each not in (context or {})] or [name]
    return Mendable(f"The graph's context has no default for {', '.join(unset)}. Set it in runtime_config.context.")


def fields(schema: Any) -> list[str]:
    if isinstance(schema, type) and issubclass(schema, BaseModel):
        return [name for each, field in schema.model_fields.items() for name in (each, field.alias) if name]
    if dataclasses.is_dataclass(schema):
        return [field.name for field in dataclasses.fields(schema) if field.init]
    return list(getattr(schema, "__annotations__", ()))


def _required(schema: Any) -> list[str]:
    if isinstance(schema, type) and issubclass(schema, BaseModel):
        return [name for name, field in schema.model_fields.items() if field.is_required()]
    if dataclasses.is_dataclass(schema):
        return [f.name for f in dataclasses.fields(schema) if f.default is f.default_factory is dataclasses.MISSING]
    return []
