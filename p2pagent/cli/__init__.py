"""The command line. Each command is a module with EXAMPLE, `add_arguments` and `execute`.

A command's module imports what it needs inside `execute`, so that --help answers at once.
"""

import argparse
import importlib
import io
import os
import sys
import time
from collections.abc import Sequence

from p2pagent.errors import InputError, OutOfTimeError
from p2pagent.process.threads import cores_to_share, starting_variables

_COMMANDS = {
    "run": "start every agent as a local process, and print a summary",
    "agent": "run one agent",
    "simulate": "run the network in one process, on a virtual clock",
    "init": "write a network file, and split a table into shards",
    "keygen": "make the keys that encrypt links",
    "check": "try a site's table offline, and list what each analysis would send",
    "status": "show a running agent",
    "summary": "print the summary of a finished run",
    "report": "write a finished run as one HTML page",
    "coefficients": "print a linear model, with its standard errors if it has them",
    "predict": "score a table with a saved result",
    "export": "write a Docker Compose or Kubernetes deployment",
    "average": "average private vectors with the paper's Algorithm 1",
    "reproduce": "remake the paper's tables and figures",
}
_RUN_AGENTS = ("run", "agent", "average")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    own: list[str] = []  # the user's own command, after --
    if words[:1] in (["run"], ["export"]) and "--" in words[:-1]:
        at = words.index("--")  # As ever, it may also stand before a network file.
        if not (words[-1].endswith(".toml") and at >= len(words) - 2):
            words, own = words[:at], words[at + 1 :]
    arguments = _parser(chosen=words[0] if words else None).parse_args(words)
    arguments.command = own
    arguments.started = time.monotonic()  # before the imports, which count as time spent
    arguments.cores = cores_to_share(os.environ)
    os.environ.update(starting_variables(os.environ))
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name must not end a run on an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if words[0] in _RUN_AGENTS:
            from p2pagent.process.streams import guard

            guard()
        return int(arguments.execute(arguments))
    except InputError as error:
        print(f"p2pagent: {error}", file=sys.stderr)
        return 2
    except OutOfTimeError as error:
        print(f"p2pagent: {error}", file=sys.stderr)
        return 3
    except BrokenPipeError:  # The reader left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"p2pagent: {place}{error.strerror or error}", file=sys.stderr)
        return 1
    except UnicodeEncodeError as error:
        name = error.object[max(error.start - 20, 0) : error.end + 20]
        print(
            f"p2pagent: this locale ({error.encoding}) cannot spell {name!a}; set PYTHONUTF8=1",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        return 3


class _Version(argparse.Action):
    """argparse's own action would look the version up at every start."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"p2pagent {version('p2pagent')}")
        parser.exit()


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="p2pagent",
        description="Train one model across machines that share no data and have no server.",
        epilog="example:\n  p2pagent run",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.epilog = f"example:\n  {module.EXAMPLE}"
            command.set_defaults(execute=module.execute)
    return parser
