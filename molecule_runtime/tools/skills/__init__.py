"""Loads the tools in the `scripts/` of skills. Unlike `molecule_runtime.config`, this runs agent code."""
