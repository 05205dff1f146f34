from crewai import LLM, Agent, Crew, Task
from crewai.project import CrewBase
from crewai.project import crew as makes_the_crew
from crewai.tools import tool
from effects import effect
from pydantic import BaseModel


@tool("note")
def note(text: str) -> str:
    """Write a note."""
    return effect(text)


def member(role, model="scripted", **options):
    return Agent(role=role, goal="Help.", backstory="You help.", **{"llm": LLM(model, provider="openai")} | options)


own = member("keeper", tools=[note])

researcher, writer = member("researcher", "researcher", tools=[note]), member("writer", "writer", tools=[note])
crew = Crew(
    agents=[researcher, writer],
    tasks=[
        Task(description="Research {topic}.", expected_output="Facts.", agent=researcher),
        Task(description="Write it up.", expected_output="An essay.", agent=writer),
    ],
)


def built(model, tools, system_prompt):
    agent = Agent(role="keeper", goal="Help.", backstory=system_prompt, llm=model, tools=tools)
    return Crew(agents=[agent], tasks=[Task(description="Do this:", expected_output="An answer.", agent=agent)])


@CrewBase
class Project:
    agents_config = tasks_config = None

    @makes_the_crew
    def crew(self):
        agent = member("keeper")
        return Crew(agents=[agent], tasks=[Task(description="Do this:", expected_output="An answer.", agent=agent)])


def delegating(tools):
    boss, helper = member("boss", "boss", allow_delegation=True), member("helper", tools=tools)
    return Crew(agents=[boss, helper], tasks=[Task(description="{task}", expected_output="An answer.", agent=boss)])


class Verdict(BaseModel):
    score: int


def side_by_side(tools):
    left, right, judge = member("left", "left", tools=tools), member("right", "right", tools=tools), member("judge")
    tasks = [Task(description="{task}", expected_output="x", agent=a, async_execution=True) for a in (left, right)]
    verdict = Task(description="Judge.", expected_output="A score.", agent=judge, output_pydantic=Verdict)
    return Crew(agents=[left, right, judge], tasks=[*tasks, verdict])


def wordy(model, tools):
    class Wordy(type(model)):
        def supports_function_calling(self):
            return False

    return member("keeper", llm=Wordy(model="scripted"), tools=tools)
