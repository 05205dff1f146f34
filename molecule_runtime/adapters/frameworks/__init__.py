"""Runs agents of the Python frameworks. Only `drivers` imports a framework, and only runners load those."""
