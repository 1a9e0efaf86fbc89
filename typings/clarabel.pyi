# Clarabel is a compiled module that ships no type information.
from typing import Any

def __getattr__(name: str) -> Any: ...
