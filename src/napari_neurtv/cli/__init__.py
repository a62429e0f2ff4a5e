"""The `napari-neurtv` command. Each subcommand loads what it needs only when it runs."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module

from napari_neurtv.cli import console

_INTERRUPTED = 130
_OWN_MODULES = ("view", "demo", "directions", "doctor")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 for success, 1 for failure and 2 for wrong usage."""
    console.tolerate_any_encoding()
    try:
        return _run(sys.argv[1:] if argv is None else list(argv))
    except KeyboardInterrupt as interruption:
        console.complain("error", "; ".join(["interrupted", *map(str, interruption.args)]))
        return _INTERRUPTED
    except Exception as error:
        console.complain("error", console.explain(error))
        return 1


def _run(words: list[str]) -> int:
    if words == ["doctor"]:  # the parser loads numpy and scipy, which may be what is broken
        return int(import_module(f"{__name__}.doctor").run())
    from napari_neurtv.cli.parser import build_parser

    arguments = build_parser().parse_args(words)
    module = arguments.command if arguments.command in _OWN_MODULES else "batch"
    return int(import_module(f"{__name__}.{module}").run(arguments))
