"""The names that classes declare, read from their source. Importing torch and Lightning takes seconds."""

import ast
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_MOST_IMPORTS = 8  # that are followed to a class. They might go round in a circle.


def exported(module: str) -> list[str]:
    """Return the classes in a module's ``__all__``.

    >>> "Uniform" in exported("lightning_gamedyn.initial")
    True
    """
    for node in _tree(module).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            names = [entry.value for entry in ast.walk(node.value) if isinstance(entry, ast.Constant)]
            return [name for name in map(str, names) if name[:1].isupper()]
    return []


def arguments(class_path: str) -> list[str] | None:
    """Return the names that a class takes. None if it takes any, or if only an import could tell.

    >>> arguments("lightning_gamedyn.initial.Uniform"), arguments("lightning.pytorch.loggers.WandbLogger")
    (['low', 'high'], None)
    """
    definition = _definition(class_path)
    if definition is None:
        return None
    decorators = [ast.unparse(decorator) for decorator in definition.decorator_list]
    if decorators == ["dataclass"] and not definition.bases:
        fields = [ast.unparse(node.target) for node in definition.body if isinstance(node, ast.AnnAssign)]
    else:
        fields = None
    for node in reversed(definition.body):
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            named = [*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs][1:]
            return None if node.args.kwarg or decorators else [argument.arg for argument in named]
    return fields


def _definition(class_path: str) -> ast.ClassDef | None:
    module, _, name = class_path.rpartition(".")
    for _ in range(_MOST_IMPORTS):
        match [node for node in ast.walk(_tree(module)) if _binds(node, name)]:
            case [ast.ClassDef() as definition]:
                return definition
            case [ast.ImportFrom(module=str(source), level=0, names=names)]:
                module, name = source, next(a.name for a in names if (a.asname or a.name) == name)
            case _:
                break
    return None


def _binds(node: ast.AST, name: str) -> bool:
    if isinstance(node, ast.ImportFrom):
        return any((alias.asname or alias.name) == name for alias in node.names)
    if isinstance(node, ast.Name):
        return node.id == name and isinstance(node.ctx, ast.Store)
    return isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == name


def _tree(module: str) -> ast.Module:
    """Return a module's syntax tree, which is empty if it cannot be read."""
    parts = module.split(".")
    with suppress(OSError, SyntaxError, ValueError, RecursionError):
        # An editable install is not on the search path.
        search, origin = [str(_PACKAGE.parent)] if parts[0] == _PACKAGE.name else None, None
        for part in parts:
            if (spec := PathFinder.find_spec(part, search)) is None:
                return ast.Module([], [])
            search, origin = list(spec.submodule_search_locations or []), spec.origin
        return _parsed(Path(origin or "").read_bytes())
    return ast.Module([], [])


@cache
def _parsed(source: bytes) -> ast.Module:
    return ast.parse(source)
