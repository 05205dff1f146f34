"""Backs a data folder up to a zip file, and restores it."""
