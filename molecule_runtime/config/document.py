"""YAML as plain data that remembers where each value was written, so that every complaint has a file and a line."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from molecule_runtime.config.files import LARGEST_FILE, ConfigError, Files, inside
from molecule_runtime.config.mistakes import Excessive, Mistakes
from molecule_runtime.text import clean

MOST_VALUES = 100_000  # these three count aliases and includes as written out
MOST_TEXT = 16 * LARGEST_FILE
DEEPEST = 100
DEEPEST_INCLUDE = 16
MOST_INCLUDES = 2000
_STANDARD = "tag:yaml.org,2002:"
_FALSE_SPACE = re.compile(r"^ *(?:-|[\w-]+:)?[\t\xa0\u3000]", re.MULTILINE)
_NOT_A_SPACE = "This is not valid YAML: a tab or a no-break space stands where a plain space must."

Key = tuple[str | int, ...]
Chain = tuple[Path, ...]  # the file being read, after those that include it
Model = TypeVar("Model", bound=BaseModel)


class Document:
    """Goes on past a value that is mistaken, as if it had not been written, and raises all mistakes at the end.

    That is the end of `parse` or `validate`, or of the `with mistakes` block that they are called in.
    """

    def __init__(self, files: Files, include_root: Path | None = None, mistakes: Mistakes | None = None) -> None:
        self.files, self.include_root, self.mistakes = files, include_root, mistakes or Mistakes()
        self.data: dict[str, Any] = {}
        self._places: dict[Key, tuple[Path | str, int]] = {(): ("", 0)}
        self._spellings: dict[Key, str] = {}
        self._values = self._text = self._includes = 0

    def parse(self, text: str, path: Path) -> None:
        self._places[()] = (path, 1)
        with self.mistakes:
            data = self._convert(self._compose(text, path), (path,), ())
            if not isinstance(data, dict | None):
                raise self.error("Expected lines of the form `key: value`.")
        self.data = data or {}

    def overlay(self, values: Mapping[str, Any], key: Key = ()) -> None:
        """Let values from elsewhere win, key by key. None and an empty string mean that none was given."""
        target = self._at(key)
        for name, value in clean(dict(values)).items():
            if isinstance(value, dict) and isinstance(target.get(name), dict):
                self.overlay(value, (*key, name))
            elif value not in (None, ""):
                target[name] = value
                self._places[(*key, name)] = ("", 0)

    def underlay(self, values: Mapping[str, Any], key: Key = ()) -> None:
        """Let values from elsewhere stand where none is given, key by key."""
        target = self._at(key)
        for name, value in clean(dict(values)).items():
            if isinstance(value, dict) and isinstance(target.get(name), dict):
                self.underlay(value, (*key, name))
            elif target.get(name) in (None, ""):
                target[name] = value

    def drop_zeros(self, *names: str, key: Key = ()) -> None:
        """Take out these keys wherever they are 0, which is how some programs write a number that is not given."""
        value = self._at(key)
        for part in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            if part in names and value[part] == 0:
                self.warn(f"{part} cannot be 0, so its default holds.", *key, part)
                del value[part]
            else:
                self.drop_zeros(*names, key=(*key, part))

    def validate(self, model: type[Model]) -> Model:
        with self.mistakes:
            valid = self._validate(model)
        self._warn_of_unknown_keys(valid, self.data, ())
        return valid

    def has(self, *key: str | int) -> bool:
        return self._written(key) == key

    def place(self, *key: str | int) -> tuple[Path | str, int]:
        """Return the file and line where the value, or else the nearest thing around it, was written."""
        places = [self._places[key[:n]] for n in range(len(key) + 1) if key[:n] in self._places]
        return ("", 0) if ("", 0) in places[1:] else places[-1]

    def error(self, problem: str, *key: str | int) -> ConfigError:
        return ConfigError(problem, *self.place(*key))

    def warn(self, problem: str, *key: str | int) -> None:
        self.files.warn(problem, *self.place(*key))

    def _validate(self, model: type[Model]) -> Model:
        """Validate what is left when the mistaken values have been taken out. What that leaves missing is no news."""
        reported: list[ConfigError] = []
        while True:
            try:
                return model.model_validate(self.data)
            except ValidationError as failure:
                errors = failure.errors()
            # YAML reads `version: 1.10` and `name: no` as a number and a boolean. Where text is wanted, they are text.
            texts = [e["loc"] for e in errors if e["type"] == "string_type" and e["loc"] in self._spellings]
            for key in (texts := [key for key in texts if self.place(*key)[0]]):
                self._at(key[:-1])[key[-1]] = self._spellings.pop(key)
            if texts:
                continue
            reported = reported or [self._mistake(error) for error in errors]
            for mistake in reported:
                self.mistakes.add(mistake)
            keys = {self._written(error["loc"]) for error in errors}
            if () in keys:
                raise reported[0]
            for key in sorted(keys, reverse=True):  # so that no removal moves an item that is yet to be removed
                self._remove(key)

    def _mistake(self, error: ErrorDetails) -> ConfigError:
        key, problem = error["loc"], error["msg"].removeprefix("Value error, ")
        if error["type"] == "model_type":
            problem = "Input should be keys and values"
        return self.error(f"{'.'.join(map(str, key))}: {problem}.".removeprefix(": "), *key)

    def _written(self, key: Key) -> Key:
        """Return the longest start of a key at which there is a value."""
        try:
            is_there = not key or isinstance(self._at(key[:-1]), dict | list)
            self._at(key)
        except (LookupError, TypeError):
            is_there = False
        return key if is_there else self._written(key[:-1])

    def _remove(self, key: Key) -> None:
        around, last, depth = key[:-1], key[-1], len(key) - 1
        del self._at(around)[last]
        if isinstance(last, int):  # the later items of its list move up
            later = {k: v for k, v in self._places.items() if k[:depth] == around and k[depth:] >= (last,)}
            self._places = {k: v for k, v in self._places.items() if k not in later}
            self._places |= {(*around, int(k[depth]) - 1, *k[depth + 1 :]): later[k] for k in later if k[depth] != last}

    def _at(self, key: Key) -> Any:
        value: Any = self.data
        for part in key:
            value = value[part]
        return value

    def _compose(self, text: str, path: Path) -> yaml.Node:
        self._text += len(text)
        if self._text > MOST_TEXT:
            raise Excessive("The document is too large, once its includes are written out.", path, 1)
        try:
            return yaml.compose(text, yaml.SafeLoader) or _plain("null", "", path)
        except yaml.MarkedYAMLError as error:
            if found := _FALSE_SPACE.search(text, 0, error.problem_mark.index + 1 if error.problem_mark else 0):
                raise ConfigError(_NOT_A_SPACE, path, text.count("\n", 0, found.start()) + 1) from None
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            begun = f" ({error.context}, from line {error.context_mark.line + 1})" if error.context_mark else ""
            raise ConfigError(f"This is not valid YAML: {error.problem}{begun}.", path, line) from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise ConfigError(f"YAML does not allow the character U+{error.character:04X}.", path, line) from None
        except RecursionError:
            raise ConfigError("Values are nested too deeply.", path, 1) from None

    def _value(self, node: yaml.Node, chain: Chain, key: Key) -> Any:
        with self.mistakes.noting():
            return self._convert(node, chain, key)
        return None

    def _convert(self, node: yaml.Node, chain: Chain, key: Key) -> Any:
        node, chain = self._follow(node, chain)
        place = (chain[-1], node.start_mark.line + 1)
        self._places.setdefault(key, place)
        self._values += 1
        if self._values > MOST_VALUES or self._text > MOST_TEXT:
            raise Excessive("The document is too large, once its aliases and includes are written out.", *place)
        if len(key) > DEEPEST:
            raise Excessive("Values are nested too deeply.", *place)
        kind = node.tag.removeprefix(_STANDARD)
        if isinstance(node, yaml.MappingNode) and kind == "map":
            return self._mapping(node, chain, key)
        if isinstance(node, yaml.SequenceNode) and kind == "seq":
            return self._sequence(node, chain, key)
        if isinstance(node, yaml.ScalarNode):
            self._text += len(node.value)
            if kind in ("null", "bool", "int", "float", "str", "timestamp", "value"):
                return self._scalar(node, kind, key)
            if kind.startswith("!") and not node.value:
                return kind  # an unquoted `!name`, which takes a plugin away
        raise ConfigError(f"The tag {node.tag.replace(_STANDARD, '!!')} is not allowed here.", *place)

    def _scalar(self, node: yaml.ScalarNode, kind: str, key: Key) -> Any:
        if kind in ("str", "timestamp", "value"):
            return clean(node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))  # JSON's pairs
        try:
            value = yaml.constructor.SafeConstructor().construct_object(node)
        except (ValueError, LookupError):
            return clean(node.value)
        self._spellings[key] = node.value
        return node.value if isinstance(value, float) and not math.isfinite(value) else value

    def _sequence(self, node: yaml.SequenceNode, chain: Chain, key: Key) -> list[Any]:
        items: list[Any] = []
        for child, child_chain in self._children(node, chain):
            if (item := self._value(child, child_chain, (*key, len(items)))) is None:
                self._places.pop((*key, len(items)), None)
            else:
                items.append(item)
        return items

    def _children(self, node: yaml.SequenceNode, chain: Chain) -> Iterator[tuple[yaml.Node, Chain]]:
        """Yield a list's items, with those of an included list in its place."""
        for written in node.value:
            with self.mistakes.noting():
                child, child_chain = self._follow(written, chain)
                if child is not written and isinstance(child, yaml.SequenceNode):
                    yield from self._children(child, child_chain)
                else:
                    yield child, child_chain

    def _mapping(self, node: yaml.MappingNode, chain: Chain, key: Key) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name_node, child in sorted(node.value, key=lambda pair: pair[0].tag != f"{_STANDARD}merge"):
            place = (chain[-1], name_node.start_mark.line + 1)
            if name_node.tag == f"{_STANDARD}merge":
                for source in reversed(child.value) if isinstance(child, yaml.SequenceNode) else [child]:
                    if not isinstance(values := self._convert(source, chain, key), dict):
                        self.mistakes.add(ConfigError("Only keys and values can be merged with <<.", *place))
                    else:
                        merged |= values
            elif not isinstance(name_node, yaml.ScalarNode):
                self.mistakes.add(ConfigError("A key must be plain text.", *place))
            elif _FALSE_SPACE.search(name_node.value):
                self.mistakes.add(ConfigError(_NOT_A_SPACE, *place))
            elif (name := clean(name_node.value)) in own:
                self.mistakes.add(ConfigError(f"The key {name} is given twice.", *place))
            else:
                self._places[(*key, name)] = place
                own[name] = self._value(child, chain, (*key, name))
        return {name: value for name, value in (merged | own).items() if value is not None}

    def _follow(self, node: yaml.Node, chain: Chain) -> tuple[yaml.Node, Chain]:
        """Resolve an `!include` to YAML, or to the text of any other file."""
        if not (node.tag == "!include" and isinstance(node, yaml.ScalarNode) and (root := self.include_root)):
            return node, chain
        name, place = node.value, (chain[-1], node.start_mark.line + 1)
        path = inside(root, chain[-1].parent / name)
        if path is None:
            raise ConfigError(f"The include {name} is outside the template's folder.", *place)
        if not self.files.is_file(path):
            raise ConfigError(f"The include {name} does not exist.", *place)
        if any(path.samefile(including) for including in chain):
            raise ConfigError(f"The include {name} includes itself.", *place)
        self._includes += 1
        if self._includes > MOST_INCLUDES:
            raise Excessive(f"There are more than {MOST_INCLUDES} includes.", *place)
        if len(chain) > DEEPEST_INCLUDE:
            raise ConfigError(f"Includes are nested more than {DEEPEST_INCLUDE} deep.", *place)
        text = self.files.text(path)
        node = self._compose(text, path) if path.suffix in (".yaml", ".yml", ".json") else _plain("str", text, path)
        return self._follow(node, (*chain, path))

    def _warn_of_unknown_keys(self, valid: Any, given: Any, key: Key) -> None:
        if isinstance(valid, BaseModel) and isinstance(given, dict):
            fields = type(valid).model_fields
            for name, value in given.items():
                if name in fields:
                    self._warn_of_unknown_keys(getattr(valid, name), value, (*key, name))
                elif name not in getattr(valid, "ignored_keys", ()):
                    hint = "".join(f"; did you mean {m}?" for m in difflib.get_close_matches(name, fields, 1, 0.8))
                    if hint or valid.model_extra is None:  # an adapter may read keys of its own
                        self.warn(f"The key {name} is unknown and has no effect{hint or '.'}", *key, name)
        elif isinstance(valid, dict) and isinstance(given, dict):
            for name in valid:
                self._warn_of_unknown_keys(valid[name], given.get(name), (*key, name))
        elif isinstance(valid, list) and isinstance(given, list):
            for index, pair in enumerate(zip(valid, given, strict=False)):
                self._warn_of_unknown_keys(*pair, (*key, index))


def _plain(kind: str, text: str, path: Path) -> yaml.ScalarNode:
    return yaml.ScalarNode(_STANDARD + kind, text, yaml.Mark(str(path), 0, 0, 0, None, 0))
