"""The REST routes of schedules."""
