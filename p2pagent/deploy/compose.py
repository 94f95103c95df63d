"""docker-compose.yml, in the form that both Compose 1.29 and v2 read.

prepare ──► every agent ──► summary       Each waits until those before it have exited with 0.
"""

import os
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from p2pagent.deploy import image
from p2pagent.deploy.checkout import in_place
from p2pagent.deploy.container import INPUTS, RESULTS, agent_arguments
from p2pagent.deploy.export import Export
from p2pagent.deploy.own_code import command_in_image
from p2pagent.deploy.plan import AgentPlan, Plan, make_plan
from p2pagent.deploy.yaml_writer import Document, FlowMapping, to_yaml
from p2pagent.errors import InputError
from p2pagent.runtime import environment

_FILE_NAME = "docker-compose.yml"
_COPIES = "inputs"
_COMMENT = """Written by `p2pagent export compose`. Start it with `docker compose up`.
Each agent mounts only its own files, and writes to results/NAME."""
_UNENCRYPTED = """The network has no keys, so its links are not encrypted. They stay on an internal
Docker network, with no published port and no route out."""


@dataclass(frozen=True)
class _Services:
    plan: Plan
    image_name: str
    context: str  # of the build
    inputs: PurePosixPath  # The host's side of container.INPUTS.

    def prepare(self) -> Document:
        """The only service with `build`, so that the image is built once."""
        base = f"${{P2PAGENT_BASE_IMAGE:-{image.default_base_image()}}}"
        return self._common() | {
            "build": {"context": self.context, "args": {"BASE_IMAGE": base}},
            "pull_policy": "build",
            "user": "0:0",
            "cap_add": ["CHOWN", "DAC_OVERRIDE", "FOWNER"],
            "network_mode": "none",
            "entrypoint": ["python", "-m", "p2pagent.deploy.prepare"],
            "command": _literal([INPUTS / self.plan.network_file]),
            "volumes": [*self._mounts([]), _mount(PurePosixPath("results"), RESULTS, "rw")],
        }

    def agent(self, member: AgentPlan) -> Document:
        service = self._common() | {
            "command": _literal(agent_arguments(self.plan.network_file, member.name)),
            "depends_on": _after(["prepare"]),
            "networks": ["links"],
            "environment": {"OMP_NUM_THREADS": "1"},  # All agents share one host's cores.
            # Docker would ask the host's resolver for a neighbor whose container is down.
            "dns": ["127.0.0.1"],
            "dns_opt": ["timeout:1", "attempts:1"],
            "volumes": [
                *self._mounts(each.place for each in member.inputs),
                _results(member, "rw"),
            ],
        }
        return service | self._own_command(member)

    def _own_command(self, member: AgentPlan) -> Document:
        if not self.plan.command:
            return {}
        variables: dict[str, object] = {
            "OMP_NUM_THREADS": 1,
            environment.NETWORK: INPUTS / self.plan.network_file,
            environment.NAME: member.name,
            environment.OUT: RESULTS,
        }
        if data := next((each for each in member.inputs if each.key == "data"), None):
            variables[environment.DATA] = INPUTS / data.place
        program, *arguments = _literal(command_in_image(self.plan.command))
        return {
            "entrypoint": [program],
            "command": arguments,
            "environment": dict(zip(variables, _literal(variables.values()), strict=True)),
        }

    def summary(self, distance: bool) -> Document:
        members = self.plan.members
        tables = [each.place for each in self.plan.inputs if distance and each.key != "secret_key"]
        return self._common() | {
            "command": _literal(["summary", RESULTS, "--network", INPUTS / self.plan.network_file]),
            "depends_on": _after(member.host for member in members),
            "network_mode": "none",
            "volumes": [*self._mounts(tables), *(_results(member, "ro") for member in members)],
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
    path: Path, out: Path, image_name: str | None, distance: bool, command: Sequence[str] = ()
) -> Export:
    if os.name == "posix" and ":" in str(out.resolve()):
        raise InputError(f"{out.resolve()}: Docker cannot mount a path with ':'; change --out")
    plan = make_plan(path, command)
    files: dict[str, bytes | Path] = {}
    if unmoved := in_place(plan, path, out):
        services = _Services(unmoved, image_name or "p2pagent:local", ".", PurePosixPath())
    else:
        code = image.image_files(plan)
        name = image_name or image.image_name(code)
        services = _Services(plan, name, f"./{image.FOLDER}", PurePosixPath(_COPIES))
        files |= code
        for each in plan.inputs:
            files |= {f"{_COPIES}/{place}": source for place, source in each.copies.items()}
        files[f"{_COPIES}/{plan.network_file}"] = plan.network_text.encode()
    warnings = [] if plan.is_encrypted else [_UNENCRYPTED]
    files[_FILE_NAME] = to_yaml("\n".join([_COMMENT, *warnings]), _document(services, distance))
    start = f"Start it with:\n  cd {shlex.quote(str(out))} && docker compose up"
    return Export(files, private=(_COPIES,), notes=(*warnings, start))


def _document(services: _Services, distance: bool) -> Document:
    agents = {member.host: services.agent(member) for member in services.plan.members}
    return {
        "services": {
            "prepare": services.prepare(),
            **agents,
            "summary": services.summary(distance),
        },
        "networks": {"links": {"internal": True}},
    }


def _results(member: AgentPlan, access: str) -> str:
    return _mount(PurePosixPath("results", member.name), RESULTS / member.name, access)


def _mount(source: PurePosixPath, target: PurePosixPath, access: str) -> str:
    """A bind mount with the SELinux label `z`, which lets several containers share the file.

    In the short form: Compose 1.29 refuses a label in the long form, and v2 may ignore it there.
    """
    return _literal([f"./{source}:{target}:{access},z"])[0]


def _after(services: Iterable[str]) -> Document:
    return {name: FlowMapping(condition="service_completed_successfully") for name in services}


def _literal(words: Iterable[object]) -> list[str]:
    """Compose expands $NAME in every value."""
    return [str(word).replace("$", "$$") for word in words]
