"""Turns that an external agent runs.

A worker claims the row like any other, and holds its lease until the agent certainly has the work. From then on the
turn has no lease and no thread, but still holds its slot, until the agent or the sweeper ends it.

    dispatching      gives a claimed row to its agent, by push or through its inbox
    tracking         asks the agent about the A2A task that it made of the row
    checkpoints      passes on a request to stop
    input_required   passes on the task's question, and brings back the answer
    replies          ends a row by a message that the agent sends to whoever asked
    reports          writes down a heartbeat or an ending, however it became known
    client           makes the HTTP requests, and `responses` reads what comes back
"""
