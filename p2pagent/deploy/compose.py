"""docker-compose.yml, in the form that both Compose 1.29 and v2 read.

The agents start once `prepare` has exited. `summary` starts with them, and waits by itself.
"""

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from p2pagent.config.checks import listed
from p2pagent.deploy import image
from p2pagent.deploy.checkout import in_place
from p2pagent.deploy.container import INPUTS, RESULTS, STATES, agent_arguments, literal
from p2pagent.deploy.export import Export
from p2pagent.deploy.own_code import command_in_image
from p2pagent.deploy.plan import AgentPlan, Plan, make_plan, program_variables
from p2pagent.deploy.ports import published_ports
from p2pagent.deploy.yaml_writer import Document, FlowMapping, to_yaml
from p2pagent.errors import InputError

_FILE_NAME = "docker-compose.yml"
_COPIES = "inputs"
_COMMENT = """Written by `p2pagent export compose`. Start it with `docker compose up`.
Each agent mounts only its own files, and writes to results/NAME."""
_UNENCRYPTED = "The network has no keys, so its links are not encrypted."
_INTERNAL = "They stay on an internal Docker network, with no published port and no route out."
_STATES = f"states:{STATES}"


@dataclass(frozen=True)
class _Services:
    plan: Plan
    image_name: str
    context: str  # of the build
    inputs: PurePosixPath  # The host's side of container.INPUTS.
    ports: Mapping[str, list[str]]  # that each agent publishes

    def prepare(self) -> Document:
        """The only service with `build`, so that the image is built once."""
        base = f"${{P2PAGENT_BASE_IMAGE:-{image.default_base_image()}}}"
        names = [member.name for member in self.plan.members]
        return self._common() | {
            "build": {"context": self.context, "args": {"BASE_IMAGE": base}},
            "pull_policy": "build",
            "user": "0:0",
            "cap_add": ["CHOWN", "DAC_OVERRIDE", "FOWNER"],
            "network_mode": "none",
            "entrypoint": _entry_point("prepare"),
            "command": literal([INPUTS / self.plan.network_file, *names]),
            "volumes": [
                *self._mounts([]),
                _mount(PurePosixPath("results"), RESULTS, "rw"),
                _STATES,
            ],
        }

    def agent(self, member: AgentPlan) -> Document:
        plan = self.plan
        program, *arguments = (
            command_in_image(plan.command)
            if plan.runs_command(member)
            else ["p2pagent", *agent_arguments(plan.network_file, member.name, plan.metrics)]
        )
        service = self._common() | {
            "entrypoint": _entry_point(
                "supervise", STATES / member.host, RESULTS / member.name, program
            ),
            "command": literal(arguments),
            "depends_on": _after(["prepare"], "service_completed_successfully"),
            "networks": ["links"],
            "environment": self._environment(member),
            # Docker would ask the host's resolver for a neighbor whose container is down.
            "dns": ["127.0.0.1"],
            "dns_opt": ["timeout:1", "attempts:1"],
            "volumes": [
                *self._mounts(each.place for each in member.inputs),
                *_results(plan, member, "rw"),
                _STATES,
            ],
        }
        if ports := self.ports[member.name]:  # Docker publishes no port of an internal network.
            service |= {"networks": ["links", "published"], "ports": ports}
        return service

    def _environment(self, member: AgentPlan) -> Document:
        variables: dict[str, object] = {"OMP_NUM_THREADS": 1}  # All agents share one host's cores.
        if self.plan.runs_command(member):
            variables |= program_variables(self.plan, member)
        return dict(zip(variables, literal(variables.values()), strict=True))

    def summary(self, distance: bool) -> Document:
        members = self.plan.members
        tables = [each.place for each in self.plan.inputs if distance and each.key != "secret_key"]
        # Given the network, the summary would count an agent outside as absent.
        network = [] if self.plan.outsiders else ["--network", INPUTS / self.plan.network_file]
        results = [each for member in members for each in _results(self.plan, member, "ro")]
        return self._common() | {
            "entrypoint": _entry_point("wait", STATES, "p2pagent"),
            "command": literal(["summary", RESULTS, *network]),
            "depends_on": _after((member.host for member in members), "service_started"),
            "network_mode": "none",
            "volumes": [*self._mounts(tables), *results, _STATES],
        }

    def _common(self) -> Document:
        return {
            "image": f"${{P2PAGENT_IMAGE:-{self.image_name}}}",
            "pull_policy": "never",
            "init": True,
            "cap_drop": ["ALL"],
        }

    def _mounts(self, places: Iterable[PurePosixPath]) -> list[str]:
        files = dict.fromkeys([self.plan.network_file, *places])
        return [_mount(self.inputs / place, INPUTS / place, "ro") for place in files]


def export_compose(
    path: Path,
    out: Path,
    image_name: str | None,
    *,
    distance: bool,
    command: Sequence[str],
    metrics: int | None,
    without: Sequence[str],
) -> Export:
    if os.name == "posix" and ":" in str(out.resolve()):
        raise InputError(f"{out.resolve()}: Docker cannot mount a path with ':'; change --out")
    if distance and without:
        raise InputError("--distance needs every table, and --without leaves some out; drop one")
    plan = make_plan(path, command, metrics, without)
    ports = published_ports(plan)
    files: dict[str, bytes | Path] = {}
    if unmoved := in_place(plan, path, out):
        services = _Services(unmoved, image_name or "p2pagent:local", ".", PurePosixPath(), ports)
    else:
        code = image.image_files(plan)
        name = image_name or image.image_name(code)
        services = _Services(plan, name, f"./{image.FOLDER}", PurePosixPath(_COPIES), ports)
        files |= code
        for each in plan.inputs:
            files |= {f"{_COPIES}/{place}": source for place, source in each.copies.items()}
        files[f"{_COPIES}/{plan.network_file}"] = plan.network_text.encode()
    warnings = [] if plan.is_encrypted else [_UNENCRYPTED]
    if warnings and not any(ports.values()):
        warnings = [f"{_UNENCRYPTED}\n{_INTERNAL}"]
    files[_FILE_NAME] = to_yaml("\n".join([_COMMENT, *warnings]), _document(services, distance))
    start = f"Start it with:\n  cd {shlex.quote(str(out))} && docker compose up"
    if plan.outsiders:
        start += f"\n\nStart {listed(plan.outsiders)} by hand, with {path} itself."
    return Export(files, private=(_COPIES,), notes=(*warnings, start))


def _document(services: _Services, distance: bool) -> Document:
    agents = {member.host: services.agent(member) for member in services.plan.members}
    published: Document = {"published": {}} if any(services.ports.values()) else {}
    return {
        "services": {
            "prepare": services.prepare(),
            **agents,
            "summary": services.summary(distance),
        },
        "networks": {"links": {"internal": True}, **published},
        "volumes": {"states": {}},
    }


def _entry_point(module: str, *arguments: object) -> list[str]:
    return literal(["python", "-m", f"p2pagent.deploy.{module}", *arguments])


def _results(plan: Plan, member: AgentPlan, access: str) -> list[str]:
    folders = (PurePosixPath(each, member.name) for each in ["", *plan.network.analyses])
    return [_mount("results" / folder, RESULTS / folder, access) for folder in folders]


def _mount(source: PurePosixPath, target: PurePosixPath, access: str) -> str:
    """A bind mount with the SELinux label `z`, which lets several containers share the file.

    In the short form: Compose 1.29 refuses a label in the long form, and v2 may ignore it there.
    """
    return literal([f"./{source}:{target}:{access},z"])[0]


def _after(services: Iterable[str], condition: str) -> Document:
    return {name: FlowMapping(condition=condition) for name in services}
