"""The exception for bad input, and the checks that many modules share."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

from hdm_jax.spelling import spell


class InputError(ValueError):
    """A setting, argument or file that cannot be used. The message names the cause and the fix."""

    def __str__(self) -> str:
        return printable(super().__str__())


def printable(text: str) -> str:
    """Escapes the bytes of file names that are not UTF-8, which a log file would refuse."""
    return text.encode(errors="backslashreplace").decode()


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
    """NumPy and JAX scalars as Python numbers."""
    return value.item() if getattr(value, "shape", None) == () else value
