"""jsonargparse's complaints, put in a sentence or two."""

import re

from lightning_gamedyn import callbacks
from lightning_gamedyn.cli.config_files import suggestion
from lightning_gamedyn.cli.spelling import SEE_HELP, unknown
from lightning_gamedyn.errors import InputError

_KINDS = {"float": "a number", "int": "a whole number", "bool": "true or false", "Sequence": "a list"}


def own_error(error: BaseException | None) -> InputError | None:
    """Return the package's own error, if jsonargparse has wrapped one in this."""
    while error is not None and not isinstance(error, InputError):
        error = error.__cause__ or error.__context__
    return error


def complaint(message: str) -> str:
    """Return what to say for a message of the parser."""
    # A value fails once for each type that the setting may have, and the first class named is the one meant.
    message = re.split(
        r"- Problem with given class_path 'lightning.Callback'|- Not a valid subclass", message
    )[0]
    message = re.sub(r"Given value type: .*", "", message)
    keys = re.findall(r'Parser key "([^"]+)"', message)
    owners = re.findall(r"class_path '(?:[\w.]+\.)?(\w+)'", message)
    place = f"{keys[0]}: {owners[-1]}" if keys and owners else ".".join(keys[:2])
    if found := re.search(r"Expected a dot import path string: (.*)", message):
        hint = suggestion(found[1], callbacks.__all__) if "callbacks" in place else ""
        return f"{place} names {found[1]}, which is unknown.{hint} Write your own as file_name.ClassName."
    if found := re.search(r"No module named '([\w.]+)'", message):
        return f"{place}: there is no {found[1]}.py beside the config or in the working directory."
    if found := re.search(r"unrecognized arguments: ([^\s=]+)|Option '([^']+)' is not accepted", message):
        if keys:
            helper = f"--{keys[0]}.help {owners[-1]}" if owners else "--help"
            return f"{place} has no argument {found[1] or found[2]}. `gamedyn fit {helper}` lists them."
        return unknown((found[1] or found[2]).lstrip("-"))
    if found := re.search(r"arguments are required: ([\w., ]+)", message):
        return f"{place or 'The fit'} needs {found[1]}. Give it in the config, or as a flag."
    values = re.findall(r"(?:Got|Given) value: (.*)", message)
    if keys and values:
        innermost = message.rpartition("Parser key")[2]
        kinds = [text for name, text in _KINDS.items() if re.search(rf"class '[\w.]*\b{name}'", innermost)]
        if choices := dict.fromkeys(re.findall(r"Literal\[(.*?)\]", innermost)):
            kinds.append(f"one of {', '.join(choices)}")
        if keys[-1].endswith("t_end"):
            kinds.append("inf for the law at rest")
        remedy = f"Give {' or '.join(dict.fromkeys(kinds))}." if kinds else SEE_HELP
        subject = f"{place}'s {keys[-1]}" if owners and keys[1:] else place
        return f"{subject} cannot be {values[0][:80]}. {remedy}"
    return f"{' '.join(message.split())[:500].rstrip('.')}. {SEE_HELP}"
