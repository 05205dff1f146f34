"""Runs the platform on one machine: its data folder, embedded servers and supervised processes. No Django here."""


class StackError(Exception):
    """The stack cannot start or go on. The message is one sentence for the operator."""
