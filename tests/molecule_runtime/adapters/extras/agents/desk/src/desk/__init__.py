from importlib.metadata import version

from desk.graph import graph

__all__ = ["graph"]
__version__ = version("help_desk")
