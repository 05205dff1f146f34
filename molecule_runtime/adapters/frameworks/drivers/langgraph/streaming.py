"""Streams the tokens of every model in a graph, also of one that the graph's code calls with `invoke`."""

from typing import Any

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel

from molecule_runtime.adapters.frameworks.patching import around
from molecule_runtime.adapters.frameworks.steps import Steps

SILENT = {"nostream", "langsmith:nostream"}  # tags


class Streamer(BaseCallbackHandler):
    run_inline = True

    def __init__(self, steps: Steps) -> None:
        self.steps = steps

    def on_llm_new_token(self, token: Any, *, chunk: Any = None, tags: Any = None, **_: Any) -> None:
        self.steps.output(str(chunk.text) if chunk and SILENT.isdisjoint(tags or ()) else "")


@around(BaseChatModel, "_should_stream")
def _should_stream(original: Any, model: Any, **kwargs: Any) -> Any:
    if not any(isinstance(each, Streamer) for each in getattr(kwargs.get("run_manager"), "handlers", ())):
        return original(model, **kwargs)
    if getattr(model, "stream_usage", False) is None:  # away from OpenAI's own server, tokens would go uncounted
        model.stream_usage = True
    return original(model, **{"stream": True} | kwargs)
