import asyncio
import datetime
import os
import random
import threading
from contextlib import suppress
from pathlib import Path

from crewai import Agent, Crew, Task
from crewai.flow import Flow, and_, human_feedback, listen, or_, router, start
from crewai.tools import tool
from effects import effect
from pydantic import BaseModel, Field


@tool("note")
def note(text: str) -> str:
    """Write a note."""
    return effect(text)


def crew(**options):
    agent = Agent(role="keeper", goal="Help.", backstory="You help.", tools=[note])
    return Crew(agents=[agent], tasks=[Task(description="Do {what}.", expected_output="x", agent=agent, **options)])


written, begun = threading.Event(), threading.Event()


class Draft(BaseModel):
    text: str
    day: datetime.date


class Desk(BaseModel):
    topic: str = ""
    luck: float = Field(default_factory=random.random)
    drafts: list[Draft] = []
    done: list[str] = []
    count: int = 0


class Winding(Flow[Desk]):
    """Loops three times, then forks and joins."""

    @start()
    def begin(self):
        self.token = random.random()
        effect(f"begin {self.state.luck} {self.token} {self.state.id}")

    @listen(or_(begin, "again"))
    def draft(self):
        output = crew().kickoff({"what": f"draft {len(self.state.drafts)} {self.state.topic} {random.random()}"})
        self.state.drafts.append(Draft(text=output.raw, day=datetime.date(2020, 1, 2)))
        return output

    @router(draft)
    def judge(self, output):
        effect(f"judge {output.raw}")
        return "again" if len(self.state.drafts) < 3 else "good"

    @listen("good")
    def slow(self):
        self.state.count += 1
        self.state.done.append("slow")
        effect("slow")

    @listen("good")
    async def quick(self):
        while not self.state.count:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        self.state.count += 1
        self.state.done.append("quick")
        Path("quick.txt").write_text(effect("quick"))  # noqa: ASYNC240

    @listen(and_(slow, quick))
    def both(self):
        state = self.state
        drafts = [f"{draft.text} {draft.day.year}" for draft in state.drafts]
        return f"begin {state.luck} {self.token} {state.id} {drafts} {sorted(state.done)} {state.count}"


class Racing(Flow):
    @start()
    def begin(self):
        self.state["seen"] = {self.state.get("topic")}

    @listen(begin)
    async def tortoise(self):
        await asyncio.Event().wait()

    @listen(begin)
    def hare(self):
        self.state["seen"].add("hare")
        return effect("hare")

    @listen(or_(tortoise, hare))
    def finish(self, first):
        effect("finish")
        return f"{first} {sorted(self.state['seen'])}"


class Overlapping(Flow):
    """`third` begins between what `slow` writes and its end."""

    @start()
    def slow(self):
        self.state["slow"] = "kept"
        written.set()
        begun.wait()

    @start()
    def quick(self):
        written.wait()

    @listen(quick)
    def third(self):
        begun.set()

    @listen(and_(slow, third))
    def finish(self):
        effect("finish")
        return self.state["slow"]


class Keeping(Flow):
    @start()
    def begin(self):
        effect("begin")
        self.state["header"] = f"Bearer {os.environ['SHOP_PASSWORD']}"
        return Path("out.md").resolve()

    @listen(begin)
    def finish(self, path):
        effect("finish")
        return f"{self.state['header'][:17]} {path == Path('out.md').resolve()}"


class Guarded(Flow):
    @start()
    def begin(self):
        self.lock = threading.Lock()
        effect("begin")

    @listen(begin)
    def ask(self):
        with self.lock, suppress(Exception):
            self.state["said"] = crew().kickoff({"what": "it"}).raw


class Reviewed(Flow):
    @start()
    @human_feedback(message="Is it good?")
    def write(self):
        effect("write")
        return crew(human_input=True).kickoff({"what": "it"}).raw

    @listen(write)
    def sign(self, review):
        return f"{review.output} {review.feedback} {self.ask('Who signs?')}"
