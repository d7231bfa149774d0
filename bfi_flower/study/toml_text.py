"""Keys and values as a person would write them in a study file."""

import json
import re
from collections.abc import Mapping
from typing import Any


def assignment(key: str, value: Any) -> str:
    name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else literal(key)
    return f"{name} = {literal(value)}"


def literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(assignment(key, each) for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, float):
        return f"{value + 0.0:.12g}"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
