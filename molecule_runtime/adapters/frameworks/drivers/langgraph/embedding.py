"""Makes the vectors by which a store with an `index` is searched."""

from collections.abc import Awaitable, Callable
from typing import Any

from langchain.embeddings import init_embeddings
from langgraph.store.base import ensure_embeddings, get_text_at_path

from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel.ending import describe
from molecule_runtime.tools.threads import on_own_thread

LONGEST_TEXT = 8000  # characters, of what is sent to a provider
NOT_SERVED = (404, 405, 501)


class Embedder:
    """Without an index it makes no vectors. Nor does it if the server has no embeddings, of which it warns."""

    def __init__(self, steps: Steps, index: dict[str, Any] | None) -> None:
        self.steps, self.index = steps, index or {}
        self.embed: Any = self.index.get("embed")
        self._of_provider = isinstance(self.embed, str) and ".py:" not in self.embed
        self._embeddings: Any = None

    async def of_query(self, query: str | None, lane: str) -> list[float]:
        if not (self.embed and query):
            return []
        return list(map(float, await self._call(lane, lambda model: model.aembed_query(self._cut(query)))))

    async def of_value(self, value: dict[str, Any] | None, fields: Any, lane: str) -> list[list[float]]:
        if not self.embed or value is None or fields is False:
            return []
        paths = (self.index.get("fields") or ["$"]) if fields is None else fields
        texts = [self._cut(text) for path in paths for text in get_text_at_path(value, path) if text]
        vectors = await self._call(lane, lambda model: model.aembed_documents(texts)) if texts else []
        return [list(map(float, vector)) for vector in vectors]

    async def _call(self, lane: str, call: Callable[[Any], Awaitable[Any]]) -> Any:
        try:
            self._embeddings = self._embeddings or await on_own_thread(self._make)
            return await call(self._embeddings)
        except Exception as error:
            if getattr(error, "status_code", 0) not in NOT_SERVED:
                self.steps.note_error(self.steps.asked(lane, "", ""), error)
                await self.steps.check_lane(lane)
                raise
            why = f"The store's items are not ranked, since the server has no {self.embed}: {describe(error)}"
            self.embed = None
            await self.steps.run.event("warning", why=why)
            return []

    def _make(self) -> Any:
        if self._of_provider:  # OpenAI's client would download a tokenizer to measure the texts
            options = {"check_embedding_ctx_length": False} if "openai:" in self.embed else {}
            return init_embeddings(self.embed, **options)
        if not isinstance(self.embed, str):
            return ensure_embeddings(self.embed)
        spec = self.steps.run.spec.model_copy(deep=True)
        spec.runtime_config.entrypoint = self.embed
        return ensure_embeddings(Entrypoint(spec).load())

    def _cut(self, text: str) -> str:
        return text[:LONGEST_TEXT] if self._of_provider else text
