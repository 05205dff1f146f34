"""A deep agent is a LangGraph graph, with a file system in its state and sub-agents."""

import functools

from deepagents import create_deep_agent

from molecule_runtime.adapters.frameworks.drivers import langgraph

answer = functools.partial(langgraph.answer, standard=create_deep_agent)
