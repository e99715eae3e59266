"""Read what the package's source says of each public name: its parameters and its members.

A parameter or a field is described by the comment that ends its line, or else by the comment lines
just above it. One without a comment takes the description that a base class gives to that name.
"""

import ast
import dataclasses
import importlib
import inspect
import io
import pkgutil
import re
import sys
import tokenize
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import nested_risk

# These mean the same wherever they stand, so they need no comment.
COMMON = {
    "seed": "The same seed gives the same random numbers",
    "ax": "The matplotlib axes to draw on; by default, those of a new figure",
}


class Parameter(NamedTuple):
    name: str  # With its stars, if it has any
    annotation: str
    default: str
    meaning: str
    keyword_only: bool = False


@cache
def public_names() -> dict[str, Any]:
    """Every public class and function, by its full name, such as `nested_risk.risk.cvar`."""
    parts = [part.name for part in pkgutil.iter_modules(nested_risk.__path__)]
    modules = [importlib.import_module(f"nested_risk.{p}") for p in parts if p[0] != "_"]
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (nested_risk, *modules)
        for name in module.__all__
        if inspect.isclass(getattr(module, name)) or inspect.isfunction(getattr(module, name))
    }


class Source:
    """The definitions and the comments of one module."""

    def __init__(self, text: str) -> None:
        self.lines, self.tree = text.splitlines(), ast.parse(text)
        self.comments = {
            token.start[0]: re.sub(r"# (type: ignore|noqa)[^#]*", "", token.string).strip("# ")
            for token in tokenize.generate_tokens(io.StringIO(text).readline)
            if token.type == tokenize.COMMENT
        }

    def find(self, qualified_name: str) -> Any:
        node: Any = self.tree
        for name in qualified_name.split("."):  # The last, as overloads come first
            node = [child for child in node.body if getattr(child, "name", None) == name][-1]
        return node

    def comment(self, first: ast.AST, last: ast.AST | None = None) -> str:
        """The description of what runs from `first` to `last`, if it starts its line."""
        start, column, end = first.lineno, first.col_offset, (last or first).end_lineno  # type: ignore[attr-defined]
        if self.lines[start - 1][:column].strip(" *"):
            return ""
        if trailing := self.comments.get(end) or self.comments.get(start):
            return trailing
        above = start
        while self.lines[above - 2].lstrip().startswith("#"):
            above -= 1
        return " ".join(self.comments[line] for line in range(above, start))


@cache
def source_of(module: str) -> Source:
    return Source(inspect.getsource(sys.modules[module]))


def definition(item: Any) -> tuple[Source, Any]:
    """The module in which a class or a function is written, and its node there."""
    source = source_of(item.__module__)
    return source, source.find(item.__qualname__)


def ancestry(cls: type) -> list[type]:
    """`cls` and those of its bases that belong to the package, nearest first."""
    return [base for base in cls.__mro__ if base.__module__.startswith("nested_risk")]


def _text(node: ast.AST | None) -> str:
    return "" if node is None else ast.unparse(node)


def _own_arguments(function: Any) -> Iterator[Parameter]:
    source, node = definition(function)
    given = node.args
    positional = given.posonlyargs + given.args
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    for stars, keyword_only, pairs in [
        ("", False, zip(positional, defaults, strict=True)),
        ("*", False, [(given.vararg, None)]),
        ("", True, zip(given.kwonlyargs, given.kw_defaults, strict=True)),
        ("**", False, [(given.kwarg, None)]),
    ]:
        for arg, default in pairs:
            if arg and arg.arg not in ("self", "cls"):
                meaning = source.comment(arg, default)
                yield Parameter(
                    stars + arg.arg, _text(arg.annotation), _text(default), meaning, keyword_only
                )


def _own_fields(cls: type) -> Iterator[Parameter]:
    source, node = definition(cls)
    for line in node.body:
        if isinstance(line, ast.AnnAssign) and not (name := _text(line.target)).startswith("_"):
            default = _text(line.value)
            if isinstance(line.value, ast.Call) and _text(line.value.func) == "field":
                options = {option.arg: _text(option.value) for option in line.value.keywords}
                factory = options.get("default_factory")
                made = factory and (factory[8:] if "lambda: " in factory else f"{factory}()")
                default = made or options.get("default", "")
            yield Parameter(name, _text(line.annotation), default, source.comment(line))


def _inheriting(versions: list[list[Parameter]]) -> list[Parameter]:
    """The parameters of `versions[0]`, each with the nearest description that there is."""
    meanings = COMMON | {p.name: p.meaning for v in reversed(versions) for p in v if p.meaning}
    return [p._replace(meaning=meanings.get(p.name, "")) for p in versions[0]]


def _function(member: Any) -> Any:
    """The function behind a method or a property, if it is written in the package."""
    for name in ("fget", "func", "__func__"):
        member = getattr(member, name, member)
    member = inspect.unwrap(member)
    written = inspect.isfunction(member) and "nested_risk" in member.__code__.co_filename
    return member if written else None


def _versions(cls: type, name: str) -> list[Any]:
    """The method `name`, as `cls` and each of its bases define it."""
    return [f for base in ancestry(cls) if (f := _function(vars(base).get(name)))]


def fields_of(cls: type) -> list[Parameter]:
    """The annotated attributes of `cls`, inherited ones included."""
    versions = [list(_own_fields(base)) for base in ancestry(cls)]
    nearest = {field.name: field for version in reversed(versions) for field in version}
    return _inheriting([list(nearest.values()), *versions])


def parameters_of(item: Any) -> list[Parameter]:
    """What a function or the constructor of a class takes."""
    if not inspect.isclass(item):
        return _inheriting([list(_own_arguments(item))])
    constructors = [list(_own_arguments(f)) for f in _versions(item, "__init__")]
    if _function(item.__init__):
        return _inheriting([*constructors, fields_of(item)])
    if not (dataclasses.is_dataclass(item) or issubclass(item, tuple)):
        return []
    fields = {field.name: field for field in fields_of(item)}
    return [
        fields[name]._replace(keyword_only=taken.kind is taken.KEYWORD_ONLY)
        for name, taken in inspect.signature(item).parameters.items()
        if name in fields
    ]


class Member(NamedTuple):
    name: str
    kind: str  # "method", "property" or "classmethod"
    function: Any
    meaning: str
    parameters: list[Parameter]


def members_of(cls: type) -> Iterator[Member]:
    """The documented methods and properties of `cls`, less those that a public base explains."""
    public = [base for base in ancestry(cls)[1:] if base in public_names().values()]
    found = {name: m for base in reversed(ancestry(cls)) for name, m in vars(base).items()}
    for name, member in found.items():
        if (name.startswith("_") and name != "__call__") or not _function(member):
            continue
        versions = _versions(cls, name)
        documented = next((f for f in versions if f.__doc__), None)
        if documented and not any(documented in _versions(base, name) for base in public):
            kind = "classmethod" if isinstance(member, classmethod | staticmethod) else "method"
            yield Member(
                name,
                "property" if isinstance(member, property | cached_property) else kind,
                versions[0],
                inspect.cleandoc(documented.__doc__),
                _inheriting([list(_own_arguments(f)) for f in versions]),
            )


def undescribed(item: Any) -> list[str]:
    """The parameters of `item` that lack a description. A method's docstring may give one."""
    missing = [parameter.name for parameter in parameters_of(item) if not parameter.meaning]
    for member in members_of(item) if inspect.isclass(item) else ():
        quoted = re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", member.meaning)))
        missing += [
            f"{member.name}({parameter.name})"
            for parameter in member.parameters
            if not parameter.meaning and parameter.name.lstrip("*") not in quoted
        ]
    return missing


if __name__ == "__main__":
    for full_name, named in public_names().items():
        if names := undescribed(named):
            print(f"{full_name}: {', '.join(names)}")
