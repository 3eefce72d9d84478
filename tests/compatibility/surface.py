"""What programs rely on, as lines of text. A release's lines must stay true in every later one."""

import dataclasses
import inspect

import click

import apexdp
from gateway.cli import apex


def lines():
    return {*_library(), *_command(apex, "apex")}


def _library():
    for name in apexdp.__all__:
        value = getattr(apexdp, name)
        yield f"apexdp.{name}"
        if not inspect.isclass(value):
            yield from _parameters(f"apexdp.{name}", value)
            continue
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        yield from (f"apexdp.{name}.{field.name}" for field in fields)
        if issubclass(value, apexdp.ApexError):
            yield f"apexdp.{name}.reason = {value.reason}"
            bases = (base.__name__ for base in value.__mro__[1:])
            yield from (f"apexdp.{name} < {base}" for base in bases if base in apexdp.__all__)
        for method, function in inspect.getmembers(value, inspect.isfunction):
            if not method.startswith("_"):
                yield f"apexdp.{name}.{method}()"
                yield from _parameters(f"apexdp.{name}.{method}", function)


def _parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name != "self":
            yield f"{name}({each.name})"
            if each.kind == each.POSITIONAL_OR_KEYWORD:
                yield f"{name}({each.name}) is argument {place}"
            if each.default is not each.empty:
                yield f"{name}({each.name}) is optional"


def _command(command, path):
    yield path
    for each in command.params:
        if isinstance(each, click.Option):
            yield from (f"{path} {flag}" for flag in (*each.opts, *each.secondary_opts))
            yield from [f"{path} ${each.envvar}"] if each.envvar else []
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _command(command.get_command(context, name), f"{path} {name}")
