"""Drives a deep agent, which is a LangGraph graph with sub-agents and a file system in its state."""

import functools

from deepagents import create_deep_agent

from molecule_runtime.adapters.frameworks.drivers import langgraph

answer = functools.partial(langgraph.answer, standard=create_deep_agent)
