"""The network of a strict runner: a namespace with no way out, and a relay process that has a foot on each side.

Inside, every address is local. Before each `connect` the relay is consulted. If the address is allowed, it listens
there for that one connection, and carries it on outside. So programs need no proxy setting, and one that misleads the
relay gains nothing.
"""
