"""Messages that carry the options they name, so that Python and the commands each get their own spelling.

>>> message = advice("the file has two tables; pass ", option("table", 2))
>>> str(message), for_commands(ValueError(message))
('the file has two tables; pass table=2', 'the file has two tables; pass --table 2')
"""

from __future__ import annotations

import json
import shlex
from typing import Any


class Advice(str):
    """Reads as it should in Python. An f-string would drop `flags`, so join the parts with `advice`."""

    flags: str


def spelt(python: str, flags: str) -> Advice:
    """Words that differ between Python and the commands."""
    words = Advice(python)
    words.flags = flags
    return words


def option(name: str, value: Any = None) -> Advice:
    """A keyword argument and its flag, with a value if one is advised."""
    flag = name.replace("_", "-")
    if value is None:
        return spelt(name, f"--{flag}")
    if isinstance(value, bool):
        return spelt(f"{name}={value}", f"--{flag}" if value else f"--no-{flag}")
    listed = ",".join(map(str, value)) or "none" if isinstance(value, list) else str(value)
    written = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
    return spelt(f"{name}={written}", f"--{flag} {shlex.quote(listed)}")


def advice(*parts: str | Exception) -> Advice:
    """The parts joined. An error stands for its message."""
    return spelt("".join(map(str, parts)), "".join(map(for_commands, parts)))


def for_commands(message: str | Exception) -> str:
    words = message.args[0] if isinstance(message, Exception) and len(message.args) == 1 else message
    return words.flags if isinstance(words, Advice) else str(message)
