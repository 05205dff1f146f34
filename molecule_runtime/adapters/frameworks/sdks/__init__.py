"""Holds what the drivers of Pydantic AI and the OpenAI Agents SDK share.

Neither SDK has a checkpoint between two steps. A resumed turn runs the agent from the top, and the journal answers
what is done.
"""
