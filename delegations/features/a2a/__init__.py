"""The ledger in the terms of A2A, for both the A2A door and the calls to external agents.

All of it is plain JSON in the form of version 1.0, since `a2a-sdk` takes a second to load. `v03` converts to and from
version 0.3.
"""
