"""The Kubernetes objects of one agent. A Job runs it, and a headless Service gives it its name."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from p2pagent.deploy.container import INPUTS, PORT, RESULTS, USER_ID, agent_arguments, literal
from p2pagent.deploy.own_code import command_in_image
from p2pagent.deploy.plan import AgentPlan, InputFile, Plan, program_variables
from p2pagent.deploy.yaml_writer import Document, FlowMapping
from p2pagent.runtime import environment

UPLOAD_CONTAINER = "upload"
UPLOADS = "/uploads"

_NETWORK = "p2pagent-network"
_AGENT_LABEL = "p2pagent/jobs"
_EVERY_OBJECT = {"app.kubernetes.io/name": "p2pagent"}
_RESULT_GIBIBYTES = 2  # Enough for the largest model's result and checkpoint.
# An agent's memory beside its rows and model: the program, and a dense curvature or a table reader.
_USUAL_MEBIBYTES, _PEAK_MEBIBYTES = 128, 512
_PROGRAM_BYTES = 2**30  # a guess, for a model that only the user's own program knows
_PEAK_FACTOR = 3  # for the copies of rows while they are read and scaled
# Exit codes 1 to 3 are the agent's own result, which a new pod would only repeat. After SIGTERM a
# new pod resumes from the checkpoint. `kubectl delete pod` sets no DisruptionTarget, so a stop gets
# an exit code of its own: the one that a shell gives to SIGTERM.
_STOPPED = 143
_FAILURE_RULES = [
    {"action": "Ignore", "onPodConditions": [FlowMapping(type="DisruptionTarget", status="True")]},
    {"action": "Ignore", "onExitCodes": FlowMapping(operator="In", values=[_STOPPED])},
    {"action": "FailJob", "onExitCodes": FlowMapping(operator="In", values=[1, 2, 3])},
]


def network_map(plan: Plan) -> Document:
    """The ConfigMap that holds the network file."""
    content = {plan.network_file.name: _encoded(plan.network_text.encode())}
    metadata = {"name": _NETWORK, "labels": _EVERY_OBJECT}
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "binaryData": content}


@dataclass(frozen=True)
class AgentManifests:
    plan: Plan
    member: AgentPlan
    image: str
    uploads: Mapping[InputFile, str]  # What is too large for a Secret, with its SHA-256.

    def running(self, neighbor_hosts: Sequence[str]) -> list[Document]:
        """Every object that the agent needs to run, but the claim for its results."""
        storage = []
        if self.uploads:
            size = sum(each.size for each in self.uploads)
            storage.append(self._claim("uploads", math.ceil(1.1 * size / 2**30) or 1))
        policy = self._policy(neighbor_hosts)
        return [self._secret(), *storage, self._service(), policy, self._job()]

    def results_claim(self) -> Document:
        return self._claim("results", _RESULT_GIBIBYTES)

    def reader(self) -> Document:
        """A pod to copy the result from, as nothing can be copied from one that has ended."""
        mount = FlowMapping(name="results", mountPath=str(RESULTS), readOnly=True)
        container = self._container("reader", [mount], command=["sleep", "3600"])
        spec = _pod([container], [self._claimed("results")])
        return self._object("v1", "Pod", "-reader", spec=spec)

    @property
    def _selector(self) -> Document:
        return {_AGENT_LABEL: self.member.host}

    def _object(self, api: str, kind: str, suffix: str = "", **body: object) -> Document:
        metadata = {"name": self.member.host + suffix, "labels": _EVERY_OBJECT}
        return {"apiVersion": api, "kind": kind, "metadata": metadata, **body}

    def _secret(self) -> Document:
        small = [each for each in self.member.inputs if each not in self.uploads]
        data = {each.place.name: _encoded(each.source.read_bytes()) for each in small}
        return self._object("v1", "Secret", "-inputs", data=data)

    def _claim(self, purpose: str, gibibytes: int) -> Document:
        resources = {"requests": FlowMapping(storage=f"{gibibytes}Gi")}
        spec = {"accessModes": ["ReadWriteOnce"], "resources": resources}
        return self._object("v1", "PersistentVolumeClaim", f"-{purpose}", spec=spec)

    def _claimed(self, purpose: str) -> Document:
        claim = FlowMapping(claimName=f"{self.member.host}-{purpose}")
        return {"name": purpose, "persistentVolumeClaim": claim}

    def _service(self) -> Document:
        spec = {
            "clusterIP": "None",
            "publishNotReadyAddresses": True,
            "selector": self._selector,
            "ports": [FlowMapping(name="links", port=PORT)],
        }
        return self._object("v1", "Service", spec=spec)

    def _policy(self, neighbor_hosts: Sequence[str]) -> Document:
        among = FlowMapping(key=_AGENT_LABEL, operator="In", values=list(neighbor_hosts))
        rule = {
            "from": [{"podSelector": {"matchExpressions": [among]}}],
            "ports": [FlowMapping(protocol="TCP", port=PORT)],
        }
        rules: list[object] = [rule] if neighbor_hosts else []
        if self.plan.metrics:  # From anywhere, as only the cluster knows where its scraper runs.
            rules.append({"ports": [FlowMapping(protocol="TCP", port=self.plan.metrics)]})
        spec = {
            "podSelector": {"matchLabels": self._selector},
            "policyTypes": ["Ingress"],
            "ingress": rules,
        }
        return self._object("networking.k8s.io/v1", "NetworkPolicy", spec=spec)

    def _job(self) -> Document:
        volumes = [
            {"name": "network", "configMap": FlowMapping(name=_NETWORK)},
            {"name": "inputs", "secret": FlowMapping(secretName=f"{self.member.host}-inputs")},
            self._claimed("results"),
            *([self._claimed("uploads")] if self.uploads else []),
        ]
        agent = self._program() if self.plan.runs_command(self.member) else self._agent()
        metadata: Document = {"labels": _EVERY_OBJECT | self._selector}
        if port := self.plan.metrics:
            agent["ports"] = [FlowMapping(name="metrics", containerPort=port)]
            metadata["annotations"] = {
                "prometheus.io/scrape": "true",
                "prometheus.io/port": f"{port}",
            }
        pod = _pod([agent], volumes)
        if self.uploads:
            pod["initContainers"] = [self._upload_container()]
        spec = {
            "podFailurePolicy": {"rules": _FAILURE_RULES},
            "template": {"metadata": metadata, "spec": pod},
        }
        return self._object("batch/v1", "Job", spec=spec)

    def _agent(self) -> Document:
        arguments = agent_arguments(self.plan.network_file, self.member.name, self.plan.metrics)
        arguments += ["--stopped-exit-code", str(_STOPPED)]
        container = self._container("agent", self._mounts(), args=arguments)
        needed = _PROGRAM_BYTES if self.plan.command else self.member.memory_bytes
        return container | {"resources": _agent_resources(needed)}

    def _program(self) -> Document:
        variables = program_variables(self.plan, self.member)
        variables |= {environment.STOPPED_EXIT_CODE: _STOPPED, "OMP_NUM_THREADS": 1}
        command = literal(command_in_image(self.plan.command))
        return self._container("agent", self._mounts(), command=command) | {
            "env": [
                FlowMapping(name=name, value=value)
                for name, value in zip(variables, literal(variables.values()), strict=True)
            ],
            "resources": _agent_resources(_PROGRAM_BYTES),
        }

    def _mounts(self) -> list[FlowMapping]:
        volumes = {self.plan.network_file: "network"} | {
            each.place: "uploads" if each in self.uploads else "inputs"
            for each in self.member.inputs
        }
        files = [
            FlowMapping(
                name=volume, subPath=place.name, mountPath=str(INPUTS / place), readOnly=True
            )
            for place, volume in volumes.items()
        ]
        return [*files, FlowMapping(name="results", mountPath=str(RESULTS))]

    def _upload_container(self) -> Document:
        """Holds the agent back until its files have arrived whole."""
        checks = " && ".join(
            f'[ "`cat {UPLOADS}/{each.place.name}.digest`" = {digest} ]'
            if each.source.is_dir()
            else f"echo '{digest}  {UPLOADS}/{each.place.name}' | sha256sum --check --status"
            for each, digest in self.uploads.items()
        )
        # The last pause lets the upload's own connection close before this container does.
        script = f"echo waiting for upload.sh; until {checks}; do sleep 5; done 2>&-; sleep 2"
        mount = FlowMapping(name="uploads", mountPath=UPLOADS)
        return self._container(UPLOAD_CONTAINER, [mount], command=["sh", "-c", script])

    def _container(self, name: str, mounts: list[FlowMapping], **what: list[str]) -> Document:
        security = {"allowPrivilegeEscalation": False, "capabilities": FlowMapping(drop=["ALL"])}
        return {
            "name": name,
            "image": self.image,
            **what,
            "resources": _resources(32, 128),
            "securityContext": security,
            "volumeMounts": mounts,
        }


def _agent_resources(memory_bytes: int) -> Document:
    needed = memory_bytes / 2**20
    return _resources(_USUAL_MEBIBYTES + needed, _PEAK_MEBIBYTES + _PEAK_FACTOR * needed)


def _resources(usual_mebibytes: float, peak_mebibytes: float) -> Document:
    """A namespace with a quota refuses a pod unless each of its containers has all four."""
    return {
        "requests": FlowMapping(cpu="100m", memory=f"{usual_mebibytes:.0f}Mi"),
        "limits": FlowMapping(cpu="1", memory=f"{peak_mebibytes:.0f}Mi"),
    }


def _pod(containers: list[Document], volumes: list[Document]) -> Document:
    return {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USER_ID,
            "runAsGroup": USER_ID,
            "fsGroup": USER_ID,
            "seccompProfile": FlowMapping(type="RuntimeDefault"),
        },
        "containers": containers,
        "volumes": volumes,
    }


def _encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()
