"""Lets code that was written for LangChain 0.x import, by their old names, what has moved to langchain-classic."""

import importlib
import importlib.util
from functools import partial
from typing import Any

import langchain

SHRUNK = ("agents", "chat_models", "embeddings", "tools")  # modules that LangChain 1 has, with fewer names


def restore() -> None:
    classic = importlib.util.find_spec("langchain_classic")
    folders = list((classic and classic.submodule_search_locations) or ())
    if not folders or folders[0] in langchain.__path__:
        return
    langchain.__path__.extend(folders)
    for name in SHRUNK:
        module = importlib.import_module(f"langchain.{name}")
        module.__path__.extend(f"{folder}/{name}" for folder in folders)
        vars(module).setdefault("__getattr__", partial(_moved, name))


def _moved(module: str, name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"module 'langchain.{module}' has no attribute {name!r}")
    return getattr(importlib.import_module(f"langchain_classic.{module}"), name)
