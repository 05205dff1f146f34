"""Installs the hooks that let a model or a tool take part in a turn although the user's own code made it."""

import functools
from collections.abc import Callable
from typing import Any

from molecule_runtime.adapters.frameworks.loops import on_a_thread, on_this_loop
from molecule_runtime.adapters.frameworks.steps import Steps, active

Hook = Callable[..., Any]


def hook(owner: Any, name: str, *, overrides: bool = False) -> Callable[[Hook], Hook]:
    """Replace a method with `hook(steps, original, *args, **kwargs)`, within a turn and outside its model calls."""

    def install(replacement: Hook) -> Hook:
        @around(owner, name, overrides=overrides)
        def choose(original: Hook, /, *args: Any, **kwargs: Any) -> Any:
            steps = active.get()
            return replacement(steps, original, *args, **kwargs) if steps else original(*args, **kwargs)

        return replacement

    return install


def hook_pair(owner: Any, sync_name: str, async_name: str, *, overrides: bool = False) -> Callable[[Hook], Hook]:
    """Hook a method and its async twin with one coroutine, which runs on the kernel's loop and awaits `original`."""

    def install(replacement: Hook) -> Hook:
        @hook(owner, sync_name, overrides=overrides)
        def blocking(steps: Steps, original: Hook, *args: Any, **kwargs: Any) -> Any:
            return steps.block_on(replacement(steps, on_a_thread(original), *args, **kwargs))

        @hook(owner, async_name, overrides=overrides)
        async def awaited(steps: Steps, original: Hook, *args: Any, **kwargs: Any) -> Any:
            return await steps.on_kernel_loop(replacement(steps, on_this_loop(original), *args, **kwargs))

        return replacement

    return install


def around(owner: Any, name: str, *, overrides: bool = False) -> Callable[[Hook], Hook]:
    """Replace a method with `hook(original, *args, **kwargs)`; with `overrides`, in subclasses, later ones too."""

    def install(replacement: Hook) -> Hook:
        def wrap(cls: type) -> None:
            original, defined = getattr(cls, name), vars(cls).get(name)

            @functools.wraps(original)
            def method(*args: Any, **kwargs: Any) -> Any:
                return replacement(original, *args, **kwargs)

            setattr(cls, name, staticmethod(method) if isinstance(defined, staticmethod) else method)

        if overrides:
            _for_subclasses(owner, lambda cls: wrap(cls) if name in vars(cls) else None)
        else:
            wrap(owner)
        return replacement

    return install


def _for_subclasses(owner: Any, action: Callable[[type], None]) -> None:
    def descendants(cls: Any) -> set[type]:
        return {found for child in cls.__subclasses__() for found in (child, *descendants(child))}

    def on_subclass(cls: Any, /, **kwargs: Any) -> None:
        (earlier.__get__(None, cls) if earlier else super(owner, cls).__init_subclass__)(**kwargs)
        action(cls)

    for cls in descendants(owner):
        action(cls)
    earlier = vars(owner).get("__init_subclass__")
    owner.__init_subclass__ = classmethod(on_subclass)
