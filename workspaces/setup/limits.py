"""Limits that the command line checks too, with no Django loaded."""

LONGEST_MEMORY = 50_000  # characters
MOST_VERSION_FILES = 20_000  # folders and links count too
