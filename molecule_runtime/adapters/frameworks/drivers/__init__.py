"""Holds a driver for each framework: `answer(steps, entrypoint)`, and hooks that importing it installs."""
