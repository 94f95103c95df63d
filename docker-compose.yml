# Written by `p2pagent export compose`. Start it with `docker compose up`.
# Each agent mounts only its own files, and writes to results/NAME.
# The network has no keys, so its links are not encrypted. They stay on an internal
# Docker network, with no published port and no route out.
services:
  prepare:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: build
    init: true
    cap_drop: [ALL]
    build:
      context: "."
      args:
        BASE_IMAGE: "${P2PAGENT_BASE_IMAGE:-python:3.13-slim}"
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    entrypoint: [python, "-m", p2pagent.deploy.prepare]
    command: [/network/topologies/compose.toml]
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - ./results:/results
  a0:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a0, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a0.csv, target: /network/p2pagent/reference/a0.csv, read_only: true}
      - ./results/a0:/results/a0
  a1:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a1, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a1.csv, target: /network/p2pagent/reference/a1.csv, read_only: true}
      - ./results/a1:/results/a1
  a2:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a2, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a2.csv, target: /network/p2pagent/reference/a2.csv, read_only: true}
      - ./results/a2:/results/a2
  a3:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a3, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a3.csv, target: /network/p2pagent/reference/a3.csv, read_only: true}
      - ./results/a3:/results/a3
  a4:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a4, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a4.csv, target: /network/p2pagent/reference/a4.csv, read_only: true}
      - ./results/a4:/results/a4
  a5:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a5, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a5.csv, target: /network/p2pagent/reference/a5.csv, read_only: true}
      - ./results/a5:/results/a5
  a6:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a6, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a6.csv, target: /network/p2pagent/reference/a6.csv, read_only: true}
      - ./results/a6:/results/a6
  a7:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a7, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a7.csv, target: /network/p2pagent/reference/a7.csv, read_only: true}
      - ./results/a7:/results/a7
  a8:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a8, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a8.csv, target: /network/p2pagent/reference/a8.csv, read_only: true}
      - ./results/a8:/results/a8
  a9:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [agent, /network/topologies/compose.toml, a9, --out, /results]
    depends_on:
      prepare: {condition: service_completed_successfully}
    networks: [links]
    dns: ["127.0.0.1"]
    dns_opt: ['timeout:1', 'attempts:1']
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a9.csv, target: /network/p2pagent/reference/a9.csv, read_only: true}
      - ./results/a9:/results/a9
  summary:
    image: "${P2PAGENT_IMAGE:-p2pagent:local}"
    pull_policy: never
    init: true
    cap_drop: [ALL]
    command: [summary, /results, --network, /network/topologies/compose.toml]
    depends_on:
      a0: {condition: service_completed_successfully}
      a1: {condition: service_completed_successfully}
      a2: {condition: service_completed_successfully}
      a3: {condition: service_completed_successfully}
      a4: {condition: service_completed_successfully}
      a5: {condition: service_completed_successfully}
      a6: {condition: service_completed_successfully}
      a7: {condition: service_completed_successfully}
      a8: {condition: service_completed_successfully}
      a9: {condition: service_completed_successfully}
    network_mode: none
    volumes:
      - {type: bind, source: ./topologies/compose.toml, target: /network/topologies/compose.toml, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a0.csv, target: /network/p2pagent/reference/a0.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a1.csv, target: /network/p2pagent/reference/a1.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a2.csv, target: /network/p2pagent/reference/a2.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a3.csv, target: /network/p2pagent/reference/a3.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a4.csv, target: /network/p2pagent/reference/a4.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a5.csv, target: /network/p2pagent/reference/a5.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a6.csv, target: /network/p2pagent/reference/a6.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a7.csv, target: /network/p2pagent/reference/a7.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a8.csv, target: /network/p2pagent/reference/a8.csv, read_only: true}
      - {type: bind, source: ./p2pagent/reference/a9.csv, target: /network/p2pagent/reference/a9.csv, read_only: true}
      - ./results/a0:/results/a0:ro
      - ./results/a1:/results/a1:ro
      - ./results/a2:/results/a2:ro
      - ./results/a3:/results/a3:ro
      - ./results/a4:/results/a4:ro
      - ./results/a5:/results/a5:ro
      - ./results/a6:/results/a6:ro
      - ./results/a7:/results/a7:ro
      - ./results/a8:/results/a8:ro
      - ./results/a9:/results/a9:ro
networks:
  links:
    internal: true
