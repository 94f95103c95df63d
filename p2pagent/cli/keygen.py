import argparse
import sys

from p2pagent.cli.arguments import add_out_folder
from p2pagent.cli.outputs import writing

EXAMPLE = "p2pagent keygen a0"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="+", metavar="NAME", help="the agents that need a key")
    add_out_folder(
        parser,
        ".",
        "where to write NAME.secret and NAME.public; an agent looks for its secret beside its "
        "network file (default: here)",
    )


def execute(arguments: argparse.Namespace) -> int:
    import tomli_w

    from p2pagent.comm.transport.keys import generate_keys, public_file, secret_file

    with writing(arguments.out):
        public = generate_keys(arguments.names, arguments.out)
    for name in public:
        print(f"wrote {secret_file(arguments.out, name)}; only {name} needs it", file=sys.stderr)
        print(f"wrote {public_file(arguments.out, name)}, for `init --keys`", file=sys.stderr)
    print("# Add each public_key to its agent, in every copy of the network file.")
    agents = {name: {"public_key": key} for name, key in public.items()}
    print(tomli_w.dumps({"agents": agents}), end="")
    return 0
