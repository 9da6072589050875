"""The public interface as data. Running this file prints it, which is how a release's record is made."""

import argparse
import dataclasses
import inspect
import json

import dre_tt
from dre_tt.cli.parser import parser


def names():
    """For each public name its parameters, or None if it is not called. Members of classes are names too."""
    owners = {"": (dre_tt, dre_tt.__all__), "models.": (dre_tt.models, dre_tt.models.__all__)}
    own = [name for name, value in vars(dre_tt.plots).items() if inspect.getmodule(value) is dre_tt.plots]
    owners["plots."] = dre_tt.plots, [name for name in own if not name.startswith("_")]
    owners["spacetime."] = dre_tt.spacetime, dre_tt.spacetime.__all__
    found = {}
    for prefix, (module, public) in owners.items():
        for name in public:
            thing = getattr(module, name)
            found[prefix + name] = _parameters(thing)
            if inspect.isclass(thing):
                found |= {f"{prefix}{name}.{member}": _parameters(value) for member, value in _members(thing).items()}
                bases = [base for base in thing.__mro__ if base.__module__ == "builtins"]
                found |= {f"{prefix}{name} is a {base.__name__}": None for base in bases}
    return found


def _members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    ours = [name for base in kind.__mro__ if base.__module__.startswith("dre_tt") for name in vars(base)]
    members = {name: getattr(kind, name, None) for name in ours} | {field.name: None for field in fields}
    return {name: value for name, value in members.items() if not name.startswith("_")}


def _parameters(thing):
    """In the notation of a signature: name, name=default, *, *arguments or **options."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
    return str(bare)[1:-1]


def commands():
    """For each command its positional arguments in order, and for each flag its default and its choices."""
    top, found = parser(), {}
    (choices,) = (action.choices for action in top._actions if isinstance(action, argparse._SubParsersAction))
    for command in (top, *choices.values()):
        name = command.prog
        found[name] = ", ".join(
            action.dest + "=None" * (not action.required) for action in command._actions if not action.option_strings
        )
        for action in command._actions:
            for flag in action.option_strings:
                found[f"{name} {flag}"] = "value" if action.required else f"value={action.default!r}"
                found |= {f"{name} {flag} {choice}": None for choice in action.choices or ()}
        found[f"{name}, its required flags"] = ", ".join(a.dest for a in command._actions if a.required)
    return found


def breaks(old, new):
    """What a program that was written against the interface `old` could trip over in `new`."""
    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif before is not None and not _accepts(new[name] or "", before):
            yield f"{name}({before}) is now ({new[name]})"


def _accepts(now, before):
    (new_placed, new), (old_placed, old) = _parsed(now), _parsed(before)
    kept = all(name in new and default in (None, new[name]) for name, default in old.items())
    added = [name for name, default in new.items() if name not in old and default is None and name[0] != "*"]
    return kept and not added and new_placed[: len(old_placed)] == old_placed


def _parsed(signature):
    """The names that may be given by position, and the default of each name."""
    parts = [part.partition("=") for part in signature.split(", ") if part]
    order = [name for name, _, _ in parts]
    placed = order[: next((i for i, name in enumerate(order) if name.startswith("*")), None)]
    return placed, {name: default or None for name, _, default in parts if name != "*"}


if __name__ == "__main__":
    print(json.dumps(names() | commands(), indent=0))
