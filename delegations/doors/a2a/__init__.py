"""Every workspace as an A2A agent. A task is a delegation, so nothing is kept in a web process.

Only `handler` and `transport` import `a2a-sdk`, which takes a second to load; the first request loads them. The other
modules work on plain JSON in the form of version 1.0.
"""
