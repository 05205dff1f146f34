"""The ways in: one folder for each protocol.

A door checks who is calling, translates the request into calls on the layers below, and translates the answer back.
It keeps no state and changes no status itself. `delegations.urls` lists the routes.
"""
