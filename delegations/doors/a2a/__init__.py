"""Every workspace as an A2A agent. A task is a delegation, so nothing is kept in a web process.

A request goes from `api` through `transport` and `a2a-sdk` to `handler`, which calls `features.a2a`. Only `transport`
and `handler` import the SDK, which takes a second to load; the first request loads them.
"""
