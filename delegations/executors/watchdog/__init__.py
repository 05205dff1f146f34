"""Periodic passes. Each is bounded and indexed, is safe to run twice at once, and goes on after a bad row."""
