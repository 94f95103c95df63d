"""A folder for `kubectl apply`: one file of manifests for each agent, and one that all share.

The claims for the results are in a folder of their own, so that deleting the manifests keeps them.
"""

import hashlib
import shlex
from collections.abc import Sequence
from pathlib import Path

from p2pagent.deploy import image
from p2pagent.deploy.export import Export
from p2pagent.deploy.manifests import UPLOAD_CONTAINER, UPLOADS, AgentManifests, network_map
from p2pagent.deploy.plan import AgentPlan, InputFile, Plan, make_plan
from p2pagent.deploy.yaml_writer import to_yaml
from p2pagent.errors import InputError

_OBJECT_BYTES = 1_000_000  # A ConfigMap or a Secret holds at most 1 MiB.
_COMMENT = "Written by `p2pagent export kubernetes`."
_UNENCRYPTED = """The network has no keys, so its links are not encrypted. A NetworkPolicy admits
only neighbors, but only where the cluster enforces such policies."""
_UPLOAD_SCRIPT = f"""#!/bin/sh
# {_COMMENT} Sends each table that is too large for a Secret to
# its agent's volume. Arguments go to kubectl: sh upload.sh --namespace NAME
set -eu
cd "$(dirname "$0")"

# A folder travels as an archive, and its digest is noted once that has been unpacked.
content() {{
  if [ -d "$file" ]; then tar -C "${{file%/*}}" -cf - "$name"; else cat "$file"; fi
}}

send() {{
  job="job/$1" file="$2" name="${{2##*/}}" digest="$3"
  shift 3
  store="cat > {UPLOADS}/$name"
  [ ! -d "$file" ] ||
    store="cd {UPLOADS} && rm -rf $name && tar -xf - && echo $digest > $name.digest"
  echo "sending $file to $job"
  tries=0
  until content | kubectl "$@" exec --stdin "$job" --container {UPLOAD_CONTAINER} -- sh -c "$store"
  do
    tries=$((tries + 1))
    [ "$tries" -lt 24 ] || {{ echo "$job is not waiting for $file" >&2; return 1; }}
    sleep 5
  done
}}

"""


def export_kubernetes(
    path: Path, out: Path, image_name: str | None, metrics: int | None, command: Sequence[str]
) -> Export:
    plan = make_plan(path, command, metrics)
    _check(plan, path)
    code = image.image_files(plan)
    name = image_name or image.image_name(code)
    agents = [AgentManifests(plan, member, name, _uploads(member)) for member in plan.members]
    warnings = [] if plan.is_encrypted else [_UNENCRYPTED]
    comment = "\n".join([_COMMENT, *warnings])
    files: dict[str, bytes | Path] = {**code}
    files["manifests/network.yaml"] = to_yaml(comment, network_map(plan))
    hosts = {member.name: member.host for member in plan.members}
    for agent in agents:
        host, neighbors = agent.member.host, plan.network.graph.neighbors[agent.member.name]
        objects = agent.running([hosts[neighbor] for neighbor in neighbors])
        files[f"manifests/agent-{host}.yaml"] = to_yaml(comment, *objects)
        files[f"volumes/{host}.yaml"] = to_yaml(_COMMENT, agent.results_claim())
        files[f"readers/{host}.yaml"] = to_yaml(_COMMENT, agent.reader())
        for each in agent.uploads:
            files |= {f"inputs/{place}": source for place, source in each.copies.items()}
    if any(agent.uploads for agent in agents):
        files["upload.sh"] = _upload_script(agents)
    steps = _steps(out, name, pushed=image_name is not None, uploads="upload.sh" in files)
    return Export(files, private=("manifests", "inputs"), notes=(*warnings, steps))


def _check(plan: Plan, path: Path) -> None:
    if not plan.is_encrypted and not plan.network.insecure:
        raise InputError(
            f"{path}: the network has no keys, and other pods could read or join its links; "
            "make keys with `p2pagent keygen`, or, on a cluster that you trust, put "
            "insecure = true at the top of the network file"
        )
    if len(plan.network_text.encode()) > _OBJECT_BYTES:
        raise InputError(
            f"{path}: over {_OBJECT_BYTES:,} bytes once exported, too large for a ConfigMap; "
            "use fewer agents or edges"
        )


def _uploads(member: AgentPlan) -> dict[InputFile, str]:
    """The smallest files share the Secret, and so the key is always there. A folder never does."""
    room, uploads = _OBJECT_BYTES, {}
    for each in sorted(member.inputs, key=lambda each: each.size):
        if each.source.is_dir():
            listing = [(str(place), _digest(source)) for place, source in each.copies.items()]
            uploads[each] = hashlib.sha256(repr(listing).encode()).hexdigest()
        elif (room := room - each.size) < 0:
            uploads[each] = _digest(each.source)
    return uploads


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _upload_script(agents: Sequence[AgentManifests]) -> bytes:
    lines = [
        f'send {agent.member.host} inputs/{each.place} {digest} "$@"\n'
        for agent in agents
        for each, digest in agent.uploads.items()
    ]
    return "".join([_UPLOAD_SCRIPT, *lines]).encode()


def _steps(out: Path, name: str, pushed: bool, uploads: bool) -> str:
    deliver = f"docker push {name}" if pushed else "# Load that image into the cluster's nodes."
    steps = [
        f"cd {shlex.quote(str(out))}",
        f"docker build --tag {name} {image.FOLDER}",
        deliver,
        "kubectl apply --server-side --filename volumes --filename manifests",
        *(["sh upload.sh"] if uploads else []),
    ]
    return "\n  ".join(["Start it with:", *steps])
