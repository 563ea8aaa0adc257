"""How the current caller writes a setting, so that a message can name it in their terms.

Code that raises an error asks for `spell("steps")`. In Python that is `steps`, and on the command
line it is `--steps`. A function that passes its own argument on under another name says so with
`known_as`. New threads start in Python's terms, unless they run in a copy of the context.
"""

import contextlib
import contextvars
import shlex
from collections.abc import Collection, Iterator, Mapping
from typing import Any

_ALIASES = contextvars.ContextVar[tuple[Mapping[str, str], ...]]("aliases", default=())
_FLAGS = contextvars.ContextVar[Collection[str]]("flags", default=())
_POSITIONAL = ("SOURCE",)  # as the command line's help names them


def spell(name: str, value: Any = None) -> str:
    """An argument or a dotted config field, and the `value` to give it, if there is one.

    >>> spell("data.value_range", (0, 4095))
    'data.value_range=(0, 4095)'
    >>> with on_command_line(["config.data.value_range"]):
    ...     spell("data.value_range", (0, 4095))
    '--config.data.value_range=0,4095'
    >>> with known_as({"data.source": "SOURCE"}):
    ...     spell("data.source", "PATH"), spell("data.source", "cifar10")
    ('SOURCE', 'cifar10 as SOURCE')
    """
    for aliases in reversed(_ALIASES.get()):
        name = aliases.get(name, name)
    flag = next((flag for flag in (name, f"config.{name}") if flag in _FLAGS.get()), None)
    if value is None:
        return f"--{flag}" if flag else name
    if name in _POSITIONAL:
        return name if value == "PATH" else f"{value} as {name}"
    if not flag:
        is_placeholder = isinstance(value, str) and value.isupper()
        return f"{name}={value if is_placeholder else repr(value)}"
    if not isinstance(value, tuple):
        return f"--{flag}={shlex.quote(str(value))}"
    # A flag of its own takes several values as words, and a config field takes them as one.
    words = list(map(str, value))
    return f"--{flag} {' '.join(words)}" if flag == name else f"--{flag}={','.join(words)}"


def known_as(aliases: Mapping[str, str]) -> contextlib.AbstractContextManager[None]:
    """While entered, each key of `aliases` is spelt as its value, the caller's name for it."""
    return _setting(_ALIASES, (*_ALIASES.get(), aliases))


def on_command_line(flags: Collection[str]) -> contextlib.AbstractContextManager[None]:
    """While entered, the names in `flags` are spelt as flags."""
    return _setting(_FLAGS, flags)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
