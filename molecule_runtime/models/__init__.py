"""Calls models. `Client` is the port, and `library` its one implementation, which only runners import.

Around a call, from the outside in: `fallback` picks the model, `healing` mends a request that its server refuses, and
`retrying` rides out what passes. `faults` and `stops` judge what came back, for every runtime.
"""
