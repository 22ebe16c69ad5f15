"""A method of the user's own: whether it can run, and how a record knows it again."""

import json
from dataclasses import Field
from types import CodeType, FunctionType
from typing import Any, get_args

from canopy.core.errors import InputError
from canopy.core.method import Method, Needs
from canopy.survey.workspace import digest


def is_users_own(method: Method) -> bool:
    return not _is_canopys(type(method))


def class_name(method: Method) -> str:
    return f"{type(method).__module__}.{type(method).__qualname__}"


def check_method(method: Method) -> None:
    kind = type(method)
    name, needs = getattr(kind, "name", None), getattr(kind, "needs", None)
    if not isinstance(name, str) or name in ("", "auto") or needs not in get_args(Needs):
        raise InputError(
            f"The method {kind.__name__} lacks a name, or what it needs. In the class, set name, "
            f"and set needs to one of {', '.join(get_args(Needs))}."
        )
    if any(isinstance(getattr(kind, member, None), Field) for member in dir(kind)):
        raise InputError(
            f"The method {kind.__name__} has an option, but is no dataclass. Put "
            "@dataclasses.dataclass(frozen=True, kw_only=True) above the class."
        )
    try:
        json.dumps(method.to_mapping(), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The method {kind.__name__} has a field that run.json cannot record ({error}). "
            "Use numbers, text, true or false, or tuples of them."
        ) from error


def code_digest(method: Method) -> str:
    """Changes with the functions of the user's classes, though not with others that they call."""
    members = (
        member
        for kind in type(method).__mro__
        if not _is_canopys(kind)
        for name, member in sorted(vars(kind).items())
        if not name.startswith("__")
    )
    return digest([_as_plain(each.__code__) for each in members if isinstance(each, FunctionType)])


def _is_canopys(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "canopy"


def _as_plain(value: Any) -> Any:
    """Compiled code without its file and lines. A notebook's classes have no source to read."""
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, [*map(_as_plain, value.co_consts)]]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)
