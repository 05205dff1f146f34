"""Finds the call of a model that the agent's code is making by hand, as with `tool.ainvoke(call["args"])`."""

from os.path import commonprefix

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.execution.critic import BY_HAND
from molecule_runtime.kernel.transcript import Call, Reply, Result, State


class CallsByHand:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.lanes: dict[str, str] = {}  # by call: where the model asked for it, if that was in this turn
        self._ids: dict[str, str] = {}  # by the id that its place gives a call: the model's
        for entry in run.entries:
            if isinstance(entry, State):
                self._ids |= entry.data.get(BY_HAND, {})

    async def id_for(self, call: Call, lane: str, within: str) -> str:
        """Return the id of the model's open call that this one carries out, or else its own. It holds in every turn."""
        if call.id not in self._ids and call.id not in self.run.journal.started:
            replies = (e for e in self.run.entries if isinstance(e, Reply) and e.native.get("within", "") == within)
            fitting = [asked.id for reply in replies for asked in reply.calls if self._fits(asked, call)]
            if fitting:
                shared = {each: len(commonprefix([self.lanes.get(each, ""), lane])) for each in fitting}  # noqa: RUF071
                nearest = max(fitting[::-1], key=shared.__getitem__)
                await self._take(call.id, nearest)
        return self._ids.get(call.id, call.id)

    async def record(self, call_id: str, content: str, *, failed: bool = False) -> None:
        """Store what the code gives the model as a call's result, unless the call has run as a tool."""
        journal = self.run.journal
        if (call := journal.calls.get(call_id)) and self._is_untouched(call_id):
            await self._take(call_id, call_id)
            await journal.add(Result(id=call_id, name=call.name, content=content, status="error" if failed else "ok"))

    def _fits(self, asked: Call, made: Call) -> bool:
        if asked.name != made.name or not self._is_untouched(asked.id):
            return False
        given = made.parsed or {}
        return all(given.get(name) == value for name, value in (asked.parsed or {}).items())

    def _is_untouched(self, call_id: str) -> bool:
        journal = self.run.journal
        touched = (journal.results, journal.started, self.run.calls.tasks, self._ids.values())
        return not any(call_id in ids for ids in touched)

    async def _take(self, place: str, call_id: str) -> None:
        self._ids[place] = call_id
        await self.run.save_state({BY_HAND: {place: call_id}})
