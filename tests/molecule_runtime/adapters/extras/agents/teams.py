import tempfile

from autogen_agentchat.agents import AssistantAgent, CodeExecutorAgent
from autogen_agentchat.conditions import TextMentionTermination
from autogen_agentchat.teams import RoundRobinGroupChat
from autogen_agentchat.tools import AgentTool
from autogen_ext.code_executors.local import LocalCommandLineCodeExecutor
from autogen_ext.models.openai import OpenAIChatCompletionClient
from effects import effect

INFO = {"vision": False, "function_calling": True, "json_output": True, "structured_output": True, "family": "unknown"}


def note(text: str) -> str:
    """Write a note."""
    return effect(text)


def member(name, model="scripted", **options):
    return AssistantAgent(
        name, OpenAIChatCompletionClient(model=model, model_info=INFO), max_tool_iterations=9, **options
    )


def until_done(*agents):
    return RoundRobinGroupChat(list(agents), termination_condition=TextMentionTermination("TERMINATE"))


own = member("keeper", tools=[note])
team = until_done(member("researcher", "researcher", tools=[note]), member("writer", "writer", tools=[note]))


def built(model, tools, system_prompt):
    agent = AssistantAgent("keeper", model, tools=tools, system_message=system_prompt, max_tool_iterations=9)
    return RoundRobinGroupChat([agent], max_turns=1)


def delegating(tools):
    return member("boss", "boss", tools=[AgentTool(member("helper", tools=tools))])


def coding():
    executor = LocalCommandLineCodeExecutor(work_dir=tempfile.mkdtemp())
    return until_done(member("coder"), CodeExecutorAgent("computer", code_executor=executor))
