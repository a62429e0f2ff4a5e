"""The `napari-neurtv` command. Each subcommand loads what it needs only when it runs."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module

from napari_neurtv.cli import console
from napari_neurtv.cli.parser import build_parser

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 for success, 1 for failure and 2 for wrong usage."""
    console.tolerate_any_encoding()
    arguments = build_parser().parse_args(argv)
    module = arguments.command if arguments.command in ("view", "demo", "directions") else "batch"
    try:
        return int(import_module(f"{__name__}.{module}").run(arguments))
    except KeyboardInterrupt as interruption:
        console.complain("error", "; ".join(["interrupted", *map(str, interruption.args)]))
        return _INTERRUPTED
    except Exception as error:
        console.complain("error", console.explain(error))
        return 1
