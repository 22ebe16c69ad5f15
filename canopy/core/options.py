"""Groups of settings: frozen dataclasses that check their fields, and a config file's tables."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass, replace
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Self, TypeVar, Union, get_args, get_origin, get_type_hints

from canopy.core.errors import InputError, suggest

T = TypeVar("T")
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def option(
    default: T,
    doc: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    search: tuple[Any, ...] = (),
) -> T:
    """Declare a setting of a `Method`, as a field of its dataclass.

    Parameters
    ----------
    default
        Its value unless another is given.
    doc
        A sentence that says what it does.
    low, high
        The least and the greatest value that is allowed.
    search
        The values that calibration tries, for Canopy's own methods.

    Returns
    -------
    dataclasses.Field
        To assign to an annotated name in the class.

    Examples
    --------
    >>> import canopy
    >>> import dataclasses
    >>> @dataclasses.dataclass(frozen=True, kw_only=True)
    ... class Mine(canopy.Dalponte):
    ...     sigma_m: float = canopy.option(0.5, "Smoothing.", low=0, high=5)
    >>> Mine(sigma_m=2).sigma_m
    2.0
    """
    return field(default=default, metadata={"doc": doc, "range": (low, high), "search": search})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Fields are bool, int, float, str, Literal, `tuple[X, ...]` or nested Options.

    None stands for "choose automatically", and is written "auto" in settings files.
    """

    def __init_subclass__(cls) -> None:
        """List each setting in the docstring, so that `help` shows its description."""
        parents = filter(is_dataclass, reversed(cls.__mro__[1:]))
        specs = {spec.name: spec for parent in parents for spec in fields(parent)}
        specs |= {name: spec for name, spec in vars(cls).items() if isinstance(spec, Field)}
        if specs and cls.__doc__:
            prose, heading, examples = inspect.cleandoc(cls.__doc__).partition("\n\nExamples\n")
            listed = "".join(_described(name, spec) for name, spec in specs.items())
            cls.__doc__ = f"{prose}\n\nParameters\n----------{listed}{heading}{examples}"

    def __post_init__(self) -> None:
        hints = _hints(type(self))
        for spec in fields(self):
            value = _checked(spec.name, getattr(self, spec.name), hints[spec.name])
            low, high = spec.metadata.get("range", (-math.inf, math.inf))
            if isinstance(value, int | float) and not low <= value <= high:
                raise InputError(f"{spec.name} is {value}. Give a value from {low:g} to {high:g}.")
            object.__setattr__(self, spec.name, value)

    def updated(self, changes: Mapping[str, Any]) -> Self:
        """A copy with the changes of a nested mapping, such as a TOML table."""
        hints, names = _hints(type(self)), [spec.name for spec in fields(self)]
        values = {}
        for name, value in changes.items():
            if name not in names:
                raise InputError(f"There is no setting '{name}'. {suggest(name, names)}")
            nested = _nested_type(hints[name])
            if nested is not None and isinstance(value, Mapping):
                current = getattr(self, name)
                value = nested.from_mapping(value) if current is None else current.updated(value)
            values[name] = value
        return replace(self, **values)

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        required = [spec.name for spec in fields(cls) if spec.default is MISSING]
        if missing := [name for name in required if name not in values]:
            raise InputError(f"A setting is missing. Give {', '.join(missing)}.")
        return cls(**{name: values[name] for name in required}).updated(values)

    def to_mapping(self) -> dict[str, Any]:
        """Plain values for JSON or TOML, which `from_mapping` reads back."""
        return {spec.name: _plain(getattr(self, spec.name)) for spec in fields(self)}


def _described(name: str, spec: Field[Any]) -> str:
    """An entry of a numpydoc section."""
    sentences = [f"{doc.rstrip('.')}."] if (doc := spec.metadata.get("doc")) else []
    low, high = spec.metadata.get("range", (-math.inf, math.inf))
    if math.isfinite(low) and math.isfinite(high):
        sentences.append(f"From {low:g} to {high:g}.")
    if spec.default is not MISSING and not isinstance(spec.default, Options):
        sentences.append(f"By default {_plain(spec.default)}.")
    return f"\n{name}\n    {' '.join(sentences)}"


def _plain(value: Any) -> Any:
    if isinstance(value, Options):
        return value.to_mapping()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return "auto" if value is None else value


_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def _nested_type(hint: Any) -> type[Options] | None:
    kinds = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Options)), None)


def _checked(name: str, value: Any, hint: Any) -> Any:
    """The value as the annotated type, or an error that says what would do."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        if value is None or (isinstance(value, str) and value == "auto"):
            return None
        (kind,) = (argument for argument in arguments if argument is not NoneType)
        return _checked(name, value, kind)
    if origin is Literal:
        if value not in arguments:
            valid = map(str, arguments)
            raise InputError(f"{name} cannot be '{value}'. {suggest(str(value), valid)}")
        return value
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_checked(name, item, arguments[0]) for item in items)
    if issubclass(hint, Options) and isinstance(value, Mapping):
        return hint.from_mapping(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if hint in (int, float):
        if is_number and math.isfinite(value) and (hint is float or value == int(value)):
            return hint(value)
    elif isinstance(value, hint):
        return value
    raise InputError(f"{name} is {value!r}. Give {_KINDS.get(hint, 'a table of settings')}.")


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table. None changes nothing."""
    result = dict(base)
    for name, value in changes.items():
        if isinstance(value, Mapping):
            below = result.get(name, {})
            # `method = "chen"` is short for a table with that name.
            result[name] = merged(below if isinstance(below, Mapping) else {"name": below}, value)
        elif value is not None:
            result[name] = value
    return result


def nested(dotted_name: str, value: Any) -> dict[str, Any]:
    name, _, rest = dotted_name.partition(".")
    return {name: nested(rest, value) if rest else value}


def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in table.items():
        is_table = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{name}.") if is_table else {prefix + name: value}
    return flat
