"""The code that runs a turn. Each module calls only those after it.

`turn` starts the agent, enforces its limits and decides the ending; `phases` runs a pipeline; `run` is what an adapter
sees; `calls` runs tool calls; `journal` stores each step; `critic` is the default for the port of that name.
"""
