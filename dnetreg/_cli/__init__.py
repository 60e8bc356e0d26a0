"""The `dnetreg` command. Heavy imports stay inside the commands, so that help appears at once."""

import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

from typer import Exit, Option, Typer
from typer.core import TyperGroup

import dnetreg
from dnetreg._cli import keys, server
from dnetreg._cli.command import command
from dnetreg._cli.fitted import evaluate, predict, report
from dnetreg._cli.local import check, demo, run, simulate
from dnetreg._cli.remote import analyse, catalog

HELP = """Dynamic network regression: how covariates change networks that vary over time.

\b
Examples:
  dnetreg demo
  dnetreg run timeseries/ --covariates participants.tsv --use age,sex --out results/
  dnetreg COMMAND --help
"""
EXIT_CODES = """Exit codes: 0 done, 1 failed, 2 wrong usage, 3 invalid input, 4 not found, 5 not allowed,
6 server unavailable, 7 in use, 130 interrupted."""


class _InOrder(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(self.commands)


class _Listing(_InOrder):
    """`dnetreg models` means `dnetreg models list`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        names_no_command = not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names)
        return super().parse_args(ctx, ["list", *args] if names_no_command else args)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dnetreg {dnetreg.__version__}")
        raise Exit


def _root(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Holds the options that come before any command."""


def _group(name: str, help: str, commands: dict[str, Callable[..., None]]) -> Typer:
    group = Typer(name=name, help=help, cls=_Listing)
    for verb, function in commands.items():
        group.command(verb)(command(function))
    return group


def build_app() -> Typer:
    app = Typer(
        cls=_InOrder,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback(help=HELP, epilog=EXIT_CODES)(_root)
    for function in (
        *(check.check, run.run, demo.demo, simulate.simulate),
        *(analyse.upload, analyse.rebuild, analyse.fit, analyse.permute, analyse.withdraw),
        *(predict.predict, evaluate.evaluate, report.report),
        *(server.serve, server.worker, server.backup, server.restore, server.verify),
    ):
        app.command()(command(function))
    for group in (*catalog.GROUPS, keys.GROUP):
        app.add_typer(_group(*group))
    return app


def main() -> None:
    # A script's background commands start deaf to Ctrl-C, and would outlive it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # A scheduler's or a closed terminal's signal cleans up as Ctrl-C does, unless nohup says to ignore it.
    for number in signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM):
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack the letters of a user's labels.
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its idle threads spin, on cores that ours need
    atexit.register(gc.freeze)  # or Python would spend half a second on collecting what it is about to drop
    build_app()(prog_name="dnetreg")
