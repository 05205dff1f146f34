"""Starts, restarts and stops child processes, whatever they run."""
