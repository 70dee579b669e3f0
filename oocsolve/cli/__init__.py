"""The command. These modules import only typer until a command runs, so that --help is quick."""

import re
import signal
import sys
from typing import Annotated, Any, NoReturn

import typer

from oocsolve.cli import bench, convert, flags, gallery, info, regress, solve
from oocsolve.cli.help import GroupedCommand
from oocsolve.cli.terminal import Signalled, fail, signals_as_exceptions
from oocsolve.errors import OocsolveError, StorageError
from oocsolve.version import __version__

# Plain help: it prints sooner, and no text is taken for markup.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for command in (
    solve.solve,
    solve.plan,
    regress.regress,
    regress.predict,
    info.info,
    convert.convert,
    gallery.generate,
    bench.bench,
    gallery.demo,
):
    app.command(cls=GroupedCommand, short_help=(command.__doc__ or "").partition("\n")[0])(command)

# solve and plan take every flag from the environment. The other commands take these, or else only --storage-options.
_FROM_ENVIRONMENT = dict.fromkeys(("regress", "predict"), ("--memory", "--workers", "--scratch", "--storage-options"))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"oocsolve {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Solve A x = b when A is larger than memory.

    \b
    Try:  oocsolve demo
          oocsolve solve system.h5::A system.h5::b --memory 256MB -o x.npy

    Exit codes: 0 success; 2 bad usage, input or budget; 3 not converged; 4 storage failure;
    130 and 143 stopped by SIGINT and SIGTERM.
    """


def main() -> NoReturn:
    """Run the command, and turn whatever ends it into a message and an exit code."""
    try:
        with signals_as_exceptions():
            code = _command()(prog_name="oocsolve", standalone_mode=False)
    except Signalled as stop:
        fail(f"Interrupted by {signal.Signals(stop.number).name}.{stop.advice}", 128 + stop.number, stop.report)
    except OocsolveError as error:
        fail(str(error), 4 if isinstance(error, StorageError) else 2)
    except MemoryError:
        fail("The machine ran out of memory. Give a smaller --memory.", 2)
    except OSError as error:
        fail(f"{error.filename or 'A file'}: {error.strerror or error}.", 4)
    except Exception as error:
        # A usage error. Its class is click's or typer's own, depending on the version of typer.
        if not hasattr(error, "format_message"):
            raise
        if len(sys.argv) == 1:
            print(error.format_message(), file=sys.stderr)
            sys.exit(2)
        fail(_usage_message(error), 2)
    sys.exit(code or 0)


def _usage_message(error: Any) -> str:
    """typer's message for a usage error, with the usual remedy if there is one."""
    message: str = error.format_message()
    message += "" if message.endswith((".", "?", "?)")) else "."
    if stray := re.search(r"unexpected extra argument\S* \(([^ )]*)", message):
        message += " " + flags.advice_on_stray(stray[1])
    return f"{message} See: {getattr(getattr(error, 'ctx', None), 'command_path', 'oocsolve')} --help"


def _command() -> typer.core.TyperGroup:
    """The commands, with the flags that can be set by a variable OOCSOLVE_<FLAG> bound to that variable."""
    group = typer.main.get_command(app)
    assert isinstance(group, typer.core.TyperGroup)
    for name, command in group.commands.items():
        for option in command.params:
            flag = next((flag for flag in option.opts if flag.startswith("--")), None)
            if flag and (name in ("solve", "plan") or flag in _FROM_ENVIRONMENT.get(name, ("--storage-options",))):
                option.envvar = "OOCSOLVE_" + flag[2:].upper().replace("-", "_")
                option.show_envvar = False  # type: ignore[attr-defined]  # The help states the rule once.
    return group
