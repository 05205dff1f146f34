"""Runs any Python function as an agent.

Each turn runs the function from its start. A step, a tool call or a model call that has finished is answered from the
transcript, so the function comes to where it was, and goes on from there.
"""
