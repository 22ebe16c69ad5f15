"""Write docs/reference from the code: python -m scripts.manual.references"""

import inspect
import math
from collections.abc import Iterable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer

import canopy
from canopy.cli.app import app
from canopy.core.options import Options
from canopy.mapping.presets import METHODS, method_class
from canopy.mapping.settings import SurveyOptions

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "reference"
BRACKETS = str.maketrans("[]", "()")  # Square ones would start a link.
NOTICE = "<!-- Written from the code by `python -m scripts.manual.references`. Do not edit. -->"
GUIDES = {
    "calibrate": "calibration",
    "change": "change",
    "clip": "clouds",
    "correct": "correction",
    "crowns": "choosing",
    "estimate": "estimate",
    "evaluate": "evaluation",
    "ground": "clouds",
    "info": "inputs",
    "metrics": "clouds",
    "refresh": "editing",
    "report": "report",
    "species": "species",
    "stands": "stands",
    "train": "training",
}
COMMANDS_INTRODUCTION = """\
This page lists every command with an example and all of its flags, as `canopy COMMAND --help` does.
`python -m canopy` is the same program.

Results are printed to standard output, and progress and warnings to standard error. The exit status
is 0 when the command is done, 2 for bad usage or bad input, and 1 for anything else.

Nothing is replaced without `--overwrite`, and a run that fails leaves earlier results as they were.
An input is never replaced, even one that is read through a link, a VRT or a pipeline."""


def table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in lines)


def commands(context: typer.Context) -> Iterator[typer.Context]:
    """The context of each command, and of each one inside a group such as `species`."""
    for name, command in context.command.commands.items():
        inner = typer.Context(command, context, name)
        yield from commands(inner) if hasattr(command, "commands") else [inner]


def all_commands() -> list[typer.Context]:
    return list(commands(typer.Context(typer.main.get_command(app), info_name="canopy")))


def commands_page() -> list[str]:
    contexts = all_commands()
    index = (
        [
            f"[`{each.command_path}`](#{each.command_path.replace(' ', '-')})",
            each.command.get_short_help_str(200),
        ]
        for each in contexts
    )
    parts = ["# Command reference", COMMANDS_INTRODUCTION, table(["Command", "Job"], index)]
    for context in contexts:
        command = context.command
        arguments_first = sorted(command.params, key=lambda each: each.param_type_name)
        records = filter(None, (each.get_help_record(context) for each in arguments_first))
        rows = ([f"`{flag.split(' <')[0]}`", text.translate(BRACKETS)] for flag, text in records)
        guide = f"The [guide](../{GUIDES[context.command_path.split()[1]]}.md) explains it."
        parts += [f"## {context.command_path}", f"{inspect.cleandoc(command.help)} {guide}"]
        parts.append(f"```text\n{command.epilog.removeprefix('Example: ')}\n```")
        parts.append(table(["Argument or flag", "Meaning"], rows))
    return parts


def setting_rows(group: Options, prefix: str, listed: dict[Options, str]) -> Iterator[list[str]]:
    """A table of settings that several methods share is listed once, and noted in `listed`."""
    hints, defaults = get_type_hints(type(group)), group.to_mapping()
    for spec in fields(group):
        value, name = getattr(group, spec.name), prefix + spec.name
        if isinstance(value, Options):
            if first := listed.get(value):
                yield [f"`{name}.*`", "", "", f"The same as for [`{first}`](#method-{first})."]
            else:
                listed[value] = getattr(group, "name", "")
                yield from setting_rows(value, f"{name}.", listed)
            continue
        low, high = spec.metadata.get("range", (-math.inf, math.inf))
        allowed = f"{low:g} to {high:g}" if math.isfinite(high - low) else ""
        for hint in (hints[spec.name], *get_args(hints[spec.name])):
            if get_origin(hint) is Literal:
                allowed = ", ".join(f"`{choice}`" for choice in get_args(hint))
        default = defaults[spec.name]
        shown = str(default).lower() if isinstance(default, bool) else str(default)
        yield [f"`{name}`", shown, allowed, spec.metadata.get("doc", "").rstrip(".") + "."]


def settings_page() -> list[str]:
    headings = ["Setting", "Default", "Allowed", "Meaning"]
    parts = [
        "# Settings reference",
        "Each name is written as it stands after `--set`. [Settings](../settings.md) explains how "
        "to give\nthem. The defaults hold when there is no preset, and `auto` leaves the value to "
        "Canopy.",
        "The settings of [`valley`](#method-valley) may also start with `valley.`, and then they "
        "apply to\nthe layer `valley_crowns` of any run. `method.crown_size.` may be shortened to "
        "`crown_size.`.",
        "## Every method",
        table(headings, setting_rows(SurveyOptions(), "", {})),
    ]
    listed: dict[Options, str] = {}
    for name in METHODS:
        method = method_class(name)()
        parts += [f"## Method `{name}`", summary(type(method))]
        parts.append(table(headings, setting_rows(method, "method.", listed)))
    return parts


def summary(member: Any) -> str:
    return " ".join(inspect.getdoc(member).split("\n\n")[0].split())


def python_page() -> list[str]:
    members = {name: getattr(canopy, name) for name in sorted(canopy.__all__)}
    parts = [
        "# Python reference",
        "These are all the public names of `canopy`. [Python](../python.md) shows how they work "
        "together.\n`help(canopy.NAME)` describes every argument and gives an example, and so does "
        "this page on the site.",
    ]
    for title, is_kind in {"Functions": inspect.isfunction, "Classes": inspect.isclass}.items():
        rows = ([f"`{name}`", summary(each)] for name, each in members.items() if is_kind(each))
        parts += [f"## {title}", table(["Name", "Summary"], rows)]
    return parts


def pages() -> dict[Path, str]:
    parts = {"commands": commands_page(), "settings": settings_page(), "python": python_page()}
    return {FOLDER / f"{name}.md": "\n\n".join([*p, NOTICE]) + "\n" for name, p in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
