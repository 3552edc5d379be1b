"""What the reports of `mrcqr check`, `mrcqr bench` and the benchmarks share.

They are meant to be pasted in public, so they name no user, host or folder.
"""

from __future__ import annotations

import getpass
import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

_LONGEST_CAUSE = 600


def anonymous(text: str) -> str:
    """Of a path, only the last part stays."""
    text = re.sub(r"(?<![\w.])(?:[A-Za-z]:\\|/)(?:[^\\/\n:'\"]+[\\/])+", ".../", text)
    names = {platform.node(): "HOST", platform.node().partition(".")[0]: "HOST"}
    with suppress(OSError, KeyError):  # there may be no user name to find
        names[getpass.getuser()] = "USER"
    for name, placeholder in names.items():
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(name)}(?![A-Za-z0-9])", placeholder, text) if name else text
    return text


def table(rows: Sequence[Mapping[str, str]], missing: str = "") -> list[str]:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([row.get(name, missing) for name in columns] for row in rows)]
    return [f"| {' | '.join(line)} |" for line in lines] if rows else []


def described(machine: Mapping[str, str]) -> dict[str, str]:
    """With the system, but not its kernel's release, which may hold its builder's name."""
    known = {name: anonymous(value) if value.startswith("not usable") else value for name, value in machine.items()}
    return {"system": f"{platform.system()} {platform.machine()}", **known}


def failures(causes: Mapping[str, str]) -> list[str]:
    lines = [f"{what}: {' '.join(anonymous(why).split())[:_LONGEST_CAUSE]}" for what, why in causes.items()]
    return ["## Failures", "", "```", *lines, "```", ""] if causes else []
