import argparse
import re
from pathlib import Path

from p2pagent.cli.arguments import add_out_folder, whole_number
from p2pagent.cli.outputs import writing
from p2pagent.deploy.container import PORT
from p2pagent.errors import InputError

EXAMPLE = "p2pagent export compose network.toml --out deployment [-- python train.py]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("platform", choices=["compose", "kubernetes"], help="where it will run")
    parser.add_argument("network", type=Path, metavar="NETWORK", help="the network file")
    add_out_folder(parser, "deployment", "the folder to write (default: deployment)")
    parser.add_argument(
        "--image",
        type=_image_name,
        metavar="NAME",
        help="what to call the image, such as registry.example/p2pagent:1",
    )
    parser.add_argument(
        "--distance",
        action="store_true",
        help="compose: let the summary read every table, to show the distance from the pooled "
        "optimum",
    )
    parser.add_argument(
        "--without",
        action="append",
        default=[],
        metavar="NAME",
        help="compose: give this agent no container, but let it join by hand (may be repeated)",
    )
    parser.add_argument(
        "--metrics",
        type=whole_number(
            lambda port: 1024 <= port <= 65535 and port != PORT,
            "an agent cannot serve at {text!r}; give a port from 1024 to 65535, other than the "
            f"links' {PORT}",
        ),
        metavar="PORT",
        help="have every agent serve /metrics and /health at this port of its container",
    )


def execute(arguments: argparse.Namespace) -> int:
    from p2pagent.deploy.compose import export_compose
    from p2pagent.deploy.export import write_export
    from p2pagent.deploy.kubernetes import export_kubernetes

    network, out = arguments.network, arguments.out
    if arguments.platform == "compose":
        export = export_compose(
            network,
            out,
            arguments.image,
            distance=arguments.distance,
            command=arguments.command,
            metrics=arguments.metrics,
            without=arguments.without,
        )
    elif arguments.distance:
        raise InputError("--distance: only a Compose deployment has a summary; leave it out")
    elif arguments.without:
        raise InputError("--without: only a Compose deployment publishes its ports; export that")
    else:
        export = export_kubernetes(
            network, out, arguments.image, arguments.metrics, arguments.command
        )
    with writing(out):
        write_export(out, export)
    print(f"wrote {out}/", *export.notes, sep="\n\n")
    return 0


def _image_name(text: str) -> str:
    if not re.fullmatch(r"([A-Za-z0-9.-]+(:\d+)?/)?[a-z0-9][a-z0-9._/-]*(:\w[\w.-]*)?", text, re.A):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not an image's name; write [REGISTRY/]name[:tag], in lower case"
        )
    return text
