"""YAML as people mean it: 1e-4 is a number, `no` is text, and a repeated key is a mistake."""

import re
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import yaml

from ...common import limits
from ...common.errors import InputError
from ...common.text import decode
from .user_code import UNSAVED


class _Size(NamedTuple):
    """Of a node, with its aliases written out."""

    values: int
    depth: int


class _Loader(yaml.SafeLoader):
    """Refuses a document that is too deep, or that its aliases would make too large, without expanding them."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._sizes: dict[int, _Size] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark = self.peek_event().start_mark
        too_deep = f"it is nested more than {limits.CONFIG_DEPTH} deep"
        if self._depth >= limits.CONFIG_DEPTH:
            raise yaml.MarkedYAMLError(None, None, too_deep, mark)
        is_alias = self.check_event(yaml.AliasEvent)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if not is_alias:
            self._sizes[id(node)] = self._measure(node)
        size = self._sizes.get(id(node))  # An alias within its own anchor has none yet, and is endless.
        if size is None or self._depth + size.depth > limits.CONFIG_DEPTH:
            raise yaml.MarkedYAMLError(None, None, too_deep, mark)
        if size.values > limits.CONFIG_VALUES:
            too_large = f"with its aliases it has over {limits.CONFIG_VALUES:,} values"
            raise yaml.MarkedYAMLError(None, None, too_large, mark)
        return node

    def _measure(self, node: Any) -> _Size:
        if isinstance(node, yaml.ScalarNode):
            return _Size(1, 1)
        children = [part for pair in node.value for part in pair] if isinstance(node, yaml.MappingNode) else node.value
        sizes = [self._sizes[id(child)] for child in children]
        return _Size(1 + sum(size.values for size in sizes), 1 + max((size.depth for size in sizes), default=0))

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key '{key.value}' appears twice", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# The only plain scalars that are not text. PyYAML's own list is that of YAML 1.1.
for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)


class _Dumper(yaml.SafeDumper):
    """Quotes whatever text the loader above, or any other, would take for something else."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", text, "'" if re.match(r"[-+.\d]", text) else None)

    def represent_other(self, value: Any) -> yaml.ScalarNode:
        return self.represent_str(f"{UNSAVED}{getattr(value, '__qualname__', type(value).__name__)}")


class _ShellDumper(_Dumper):
    """Its quotes are double ones, so that a shell's single ones can go around them."""

    def choose_scalar_style(self) -> Any:
        style = super().choose_scalar_style()
        return '"' if style else style


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_multi_representer(object, _Dumper.represent_other)


def read(path: Path, source: str) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
        if len(data) > limits.CONFIG_BYTES:
            raise InputError(f"{source}: a config may have {limits.CONFIG_BYTES:,} bytes. Put large arrays in files.")
        return parse(decode(data), source)
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{source}: cannot be decoded. Save it as UTF-8.") from error


def parse(text: str, source: str) -> Any:
    # Editors leave tabs after values and non-breaking spaces in indents, neither of which can mean anything.
    text = re.sub(r"(?m)(?<![ \t])[ \t]+$", "", text.replace("\xa0", " "))
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        fix = " Use spaces in place of tabs." if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{source}{line}: not valid YAML: {error.problem}.{fix}") from error
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}.") from error


def inline(value: Any) -> str:
    """On one line, as the value of an override."""
    text = yaml.dump([value], Dumper=_ShellDumper, default_flow_style=True, allow_unicode=True, width=2**30)
    return text.strip()[1:-1]


def dump(values: Any) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True)
