"""The exception for bad input, the shared checks, and how a message names a setting.

Code that raises an error asks for `spell("steps")`. In Python that is `steps`, and on the command
line it is `--steps`. A function that passes its own argument on under another name says so with
`known_as`. New threads start in Python's terms, unless they run in a copy of the context.
"""

import contextlib
import contextvars
import difflib
import math
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

_ALIASES = contextvars.ContextVar[tuple[Mapping[str, str], ...]]("aliases", default=())
_FLAGS = contextvars.ContextVar[Collection[str]]("flags", default=())
_POSITIONAL = ("SOURCE",)  # as the command line's help names them
_PLACEHOLDERS = ("COUNT", "DIR", "NAME", "NAMES", "PATH")
# Control codes but for tabs and new lines, marks that reverse text, and undecodable bytes.
_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """A setting, argument or file that cannot be used. The message names the cause and the fix."""

    def __str__(self) -> str:
        return printable(super().__str__())


def spell(name: str, value: Any = None) -> str:
    """Writes an argument or a config field, with any `value`, as the user would type it.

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
        is_placeholder = isinstance(value, str) and value in _PLACEHOLDERS
        return f"{name}={value if is_placeholder else repr(value)}"
    if value is True and flag == name:  # A switch of its own takes no value.
        return f"--{flag}"
    if not isinstance(value, tuple):
        return f"--{flag}={shlex.quote(str(value))}"
    # A flag of its own takes several values as words, and a config field takes them as one.
    words = list(map(str, value))
    return f"--{flag} {' '.join(words)}" if flag == name else f"--{flag}={','.join(words)}"


def known_as(aliases: Mapping[str, str]) -> contextlib.AbstractContextManager[None]:
    """Returns a context in which `spell` replaces each key of `aliases` by the caller's name."""
    return _setting(_ALIASES, (*_ALIASES.get(), aliases))


def on_command_line(flags: Collection[str]) -> contextlib.AbstractContextManager[None]:
    """Returns a context in which `spell` writes the names in `flags` as command-line flags."""
    return _setting(_FLAGS, flags)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def printable(text: str) -> str:
    """Escapes codes that a terminal would obey, and bytes of file names that are not UTF-8."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def suggestion(word: Any, known: Iterable[str]) -> str:
    """Returns " Did you mean …?" if `word` looks like a misspelling of a known one."""
    close = difflib.get_close_matches(str(word), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(
            f"{spell(name)} must be one of {', '.join(choices)}; got {value!r}."
            + suggestion(value, choices)
        )


def check_integer(name: str, value: Any, low: int, high: float = math.inf) -> None:
    value = _plain(value)
    if not (type(value) is int and low <= value <= high):
        valid = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{spell(name)} must be a whole number {valid}; got {value!r}.")


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "[]", why: str = ""
) -> None:
    """Requires a finite number in an interval whose `ends` are written as in "[0, 1)"."""
    value = _plain(value)
    left, right = ends[0], ")" if high == math.inf else ends[1]
    if not (
        type(value) in (int, float)
        and (low <= value if left == "[" else low < value)
        and (value <= high if right == "]" else value < high)
    ):
        interval = f"{left}{low:g}, {high:g}{right}"
        raise InputError(
            f"{spell(name)} must be a number in {interval}; got {value!r}. {why}".strip()
        )


def _plain(value: Any) -> Any:
    """Converts a NumPy or JAX scalar to a Python number, and leaves other values alone."""
    return value.item() if getattr(value, "shape", None) == () else value
