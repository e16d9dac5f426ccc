"""This module joins the subcommands into the `asem` command, and turns errors into exit statuses.

Each subcommand imports what it needs when it runs, so that `--help` is quick.
"""

import io
import signal
import sys
from itertools import chain
from typing import Any

import click

from asem_cli.cli.check import check
from asem_cli.cli.console import say
from asem_cli.cli.explain import explain
from asem_cli.cli.listing import list_names, schema
from asem_cli.cli.report import report
from asem_cli.cli.run import run
from asem_cli.cli.sample import sample
from asem_cli.cli.solve import solve
from asem_cli.cli.status import status
from asem_cli.cli.suggest import suggest
from asem_cli.cli.sweep import sweep
from asem_cli.engine.core.errors import InputError
from asem_cli.study.running.processes import ProcessDied
from asem_cli.system import system

EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130
RESUMABLE_COMMANDS = ("run", "sweep", "solve")
COMMANDS_BY_HEADING = {
    "Commands of the benchmark runner": [run, sweep, check, list_names],
    "Commands of the solver": [solve, status, explain, sample, suggest],
    "Commands of both": [report, schema],
}


class CommandGroup(click.Group):
    """This group lists its commands under headings, and ends an expected error with no traceback."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, commands in COMMANDS_BY_HEADING.items():
            with formatter.section(heading):
                rows = [(f"{each.name:7}", each.get_short_help_str(formatter.width)) for each in commands]
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            say(f"Error: {error}")
            ctx.exit(EXIT_BAD_INPUT)
        except BrokenPipeError:
            raise  # Click handles this quietly.
        except OSError as error:
            say(f"Error: {error.filename}: {error.strerror}" if error.filename else f"Error: {error}")
            ctx.exit(EXIT_BAD_INPUT if error.filename else EXIT_FAILED)
        except ProcessDied:
            say("Error: the process that loaded the simulator died.")
            ctx.exit(EXIT_FAILED)
        except KeyboardInterrupt:
            if ctx.invoked_subcommand in RESUMABLE_COMMANDS:
                say("Interrupted. What had finished is stored; the same command does the rest.")
            else:
                say("Interrupted.")
            ctx.exit(EXIT_INTERRUPTED)


@click.group(
    cls=CommandGroup,
    commands=list(chain(*COMMANDS_BY_HEADING.values())),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="asem-cli")
def asem() -> None:
    """asem is a benchmark runner that reproduces Brea's method, and a solver built on that work.

    Brea's ASEM (2013) extends Nelder-Mead to real and integer variables. The runner recomputes the paper's
    tables and compares solvers. The solver optimises your own function or simulator, without derivatives.
    `asem COMMAND --help` describes a command.

    \b
    Examples:
      asem run table3
      asem solve problem.yaml
    """


def main() -> None:
    """Set up the process's signals and streams, and run the command."""
    # These signals get the same clean-up as Ctrl-C, except one that is ignored, as under nohup.
    for stop_signal in system.STOP_SIGNALS:
        if stop_signal == signal.SIGTERM or signal.getsignal(stop_signal) == signal.SIG_DFL:
            signal.signal(stop_signal, signal.default_int_handler)
    # A terminal or a pipe that is not UTF-8 may lack a character.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    asem(prog_name="asem")
