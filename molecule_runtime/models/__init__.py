"""Calls models. `session` is the way in, `calling.client` the port, and `library` its one implementation.

Around a call, from the outside in: `fallback` picks the model, `healing` mends a request that its server refuses, and
`calling.retrying` tries again after a passing fault. `request` is what is sent, and `response` reads what came back.
"""
