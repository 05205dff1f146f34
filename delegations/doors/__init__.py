"""The ways in: one folder for each protocol.

A door checks who is calling, translates the request into calls on the layers below, and translates the answer back.
It keeps no state, changes no status itself, and imports no other door.

A new door is a new folder here, with a `urls.py` that `delegations.urls` includes. It can use:

    features.teams.delegate   to submit work, with the checks that every door needs
    base                      to find a delegation that the caller may see
    long_polls                to wait until a delegation is at rest
    jsonrpc                   to hand a JSON-RPC request to a protocol's SDK

What a layer below needs too belongs in `features`. So A2A's shapes are there: we also speak it to external agents.
"""
