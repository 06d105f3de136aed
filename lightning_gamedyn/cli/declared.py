"""The names that classes declare, read from their source. Importing torch and Lightning takes seconds."""

import ast
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_parsed = cache(ast.parse)


def exported(module: str) -> list[str]:
    """Return the classes in a module's ``__all__``."""
    for node in _tree(module).body:
        match node:
            case ast.Assign(targets=[ast.Name("__all__")], value=ast.List() as names):
                return [name for name in ast.literal_eval(names) if name[0].isupper()]
    return []


def arguments(class_path: str, most_imports: int = 8) -> list[str] | None:
    """Return the names that a class takes. None if it takes any, or if only an import could tell.

    >>> arguments("lightning_gamedyn.initial.Uniform"), arguments("lightning.pytorch.loggers.WandbLogger")
    (['low', 'high'], None)
    """
    module, _, name = class_path.rpartition(".")
    match [node for node in ast.walk(_tree(module)) if _binds(node, name)]:
        case [ast.ImportFrom(module=str(source), level=0, names=names)] if most_imports:
            # Imports might go round in a circle.
            original = next(alias.name for alias in names if (alias.asname or alias.name) == name)
            return arguments(f"{source}.{original}", most_imports - 1)
        case [ast.ClassDef(body=body, bases=bases, decorator_list=decorators)]:
            for node in reversed(body):
                if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                    named = [*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs][1:]
                    return None if node.args.kwarg or decorators else [argument.arg for argument in named]
            if list(map(ast.unparse, decorators)) == ["dataclass"] and not bases:
                return [ast.unparse(node.target) for node in body if isinstance(node, ast.AnnAssign)]
    return None


def _binds(node: ast.AST, name: str) -> bool:
    if isinstance(node, ast.ImportFrom):
        return any((alias.asname or alias.name) == name for alias in node.names)
    if isinstance(node, ast.Name):
        return node.id == name and isinstance(node.ctx, ast.Store)
    return isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == name


def _tree(module: str) -> ast.Module:
    """Return a module's syntax tree, which is empty if it cannot be found or read."""
    parts = module.split(".")
    # An editable install is not on the search path.
    search = [str(_PACKAGE.parent)] if parts[0] == _PACKAGE.name else None
    for part in parts:
        spec = PathFinder.find_spec(part, search)
        search = list(spec.submodule_search_locations or []) if spec else []
    with suppress(OSError, SyntaxError, ValueError, RecursionError):
        if spec and spec.origin:
            return _parsed(Path(spec.origin).read_bytes())
    return ast.Module([], [])
