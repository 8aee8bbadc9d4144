"""Messages that carry the options they name, so that Python and the commands each get their own spelling.

>>> message = advice("the file has two tables; pass ", option("table", 2))
>>> str(message), for_commands(ValueError(message))
('the file has two tables; pass table=2', 'the file has two tables; pass --table 2')
>>> options_in(message)
('table',)
"""

from __future__ import annotations

import json
import shlex
from typing import Any


class Advice(str):
    """A message as it reads in Python. An f-string would drop its attributes, so join parts with `advice`."""

    flags: str
    """The message as it reads on the command line."""
    options: tuple[str, ...] = ()
    """The keywords that it names."""


def spelt(python: str, flags: str) -> Advice:
    """Words that differ between Python and the commands."""
    words = Advice(python)
    words.flags = flags
    return words


def option(name: str, value: Any = None) -> Advice:
    """A keyword argument and its flag, with a value if one is advised."""
    flag = name.replace("_", "-")
    if value is None:
        words = spelt(name, f"--{flag}")
    elif isinstance(value, bool):
        words = spelt(f"{name}={value}", f"--{flag}" if value else f"--no-{flag}")
    else:
        words = spelt(f"{name}={_as_python(value)}", f"--{flag} {shlex.quote(_as_argument(value))}")
    words.options = (name,)
    return words


def keyword(name: str) -> Advice:
    """An option as `columns=` or `--columns`, where its bare name would read as an ordinary word."""
    return advice(option(name), spelt("=", ""))


def _as_python(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _as_argument(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value)) or "none"
    return str(value)


def advice(*parts: str | Exception) -> Advice:
    """The parts joined. An error stands for its message."""
    words = spelt("".join(map(str, parts)), "".join(map(for_commands, parts)))
    words.options = tuple(dict.fromkeys(name for part in parts for name in options_in(part)))
    return words


def _words(message: str | Exception) -> object:
    if isinstance(message, Exception) and len(message.args) == 1:
        return message.args[0]
    return message


def for_commands(message: str | Exception) -> str:
    """The message with flags in place of keywords."""
    words = _words(message)
    return words.flags if isinstance(words, Advice) else str(message)


def options_in(message: str | Exception) -> tuple[str, ...]:
    """The keywords that the message names, for a caller that may not have them all."""
    words = _words(message)
    return words.options if isinstance(words, Advice) else ()
