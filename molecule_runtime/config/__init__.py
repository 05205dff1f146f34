"""Reads a configuration folder into an `AgentSpec`. Nothing here runs agent code."""

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.config.loading import Loaded, load_spec

__all__ = ["ConfigError", "Files", "Loaded", "load_spec"]
