"""Turns that an external agent runs.

A worker claims the row like any other, and holds its lease until the agent certainly has the work (`handover`). From
then on the turn has no lease and no thread, but still holds its slot. It ends when the agent says so (`reports`,
`replies`), when a look at the agent's task shows it (`following`), or by the sweeper.
"""
