"""The entry point: choose a command, and turn its errors and warnings into plain messages."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from typing import Any, NoReturn

from diffopf import __version__
from diffopf.cli.flags import in_flags
from diffopf.cli.terminal import printable
from diffopf.errors import DiffopfError, DiffopfWarning, InputError

# Each is a module of this package with add_arguments(parser) and run(args). Only the chosen one is imported.
COMMANDS = {
    "solve": "dispatch an hour or a day of a study or a case file",
    "sweep": "vary mu, beta, the budget, the mean's weight or the load in one batch",
    "init": "write a commented study file",
    "tune": "fit mu and beta to realized cost",
    "train": "train a wind forecaster through the dispatch",
    "evaluate": "backtest forecasters and risk settings on held-out time",
}
NO_SOLUTION, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a farm's name may not fit the terminal's encoding
    try:
        _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        return BROKEN_PIPE
    except (DiffopfError, OSError) as error:
        _say("error", str(error))
        return BAD_INPUT if isinstance(error, InputError | OSError) else NO_SOLUTION
    except MemoryError:
        _say("error", "Out of memory. Use fewer scenarios or a smaller batch.")
        return NO_SOLUTION
    except KeyboardInterrupt as interrupt:
        _say("error", f"Interrupted. {interrupt}".rstrip())
        return INTERRUPTED
    return 0


def _run(words: list[str]) -> None:
    parser = _Parser(
        prog="diffopf",
        description="Risk-aware DC optimal power flow with wind. Try: diffopf solve",
        epilog="'diffopf COMMAND --help' lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"diffopf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    parsers = {name: commands.add_parser(name, help=summary) for name, summary in COMMANDS.items()}
    if not words or words[0] not in COMMANDS:
        if words and not words[0].startswith("-"):
            parser.error(f"There is no command {words[0]!r}{_suggestion(words[0], list(COMMANDS))}")
        _parse(parser, words[:1])
        parser.print_help()
        return
    command, own = import_module(f"diffopf.cli.{words[0]}"), parsers[words[0]]
    own.description = command.__doc__
    command.add_arguments(own)
    args = _parse(own, words[1:])
    args.warnings = []  # as they are shown, for a report to repeat
    # --load names a file, and is not the layers' argument of that name.
    actions = [action for action in own._actions if action.option_strings and action.dest != "load"]
    flags = {action.dest: action.option_strings[0] for action in reversed(actions)}

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := in_flags(str(message), flags)) not in args.warnings:
            args.warnings.append(text)
            _say("warning", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DiffopfWarning)
        warnings.showwarning = show
        try:
            command.run(args)
        except DiffopfError as error:
            error.args = (in_flags(str(error), flags),)
            raise


def _parse(parser: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    args, unknown = parser.parse_known_args(words)
    if unknown:
        flags = list(parser._option_string_actions) if unknown[0].startswith("-") else []
        parser.error(f"Unexpected {unknown[0]!r}{_suggestion(unknown[0].split('=')[0], flags)}")
    return args


def _suggestion(word: str, choices: list[str]) -> str:
    return "".join(f" (did you mean {close!r}?)" for close in get_close_matches(word, choices, n=1))


def _say(kind: str, message: str) -> None:
    print(f"{kind}: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
