# `docker compose up` trains on four nodes. The dashboard is at http://localhost:3000.
x-node: &node
  image: ${COMPOSE_PROJECT_NAME:-cednode}-node
  pull_policy: never
  stop_grace_period: 1m
  read_only: true
  cap_drop: [ALL]
  healthcheck:
    test: [CMD-SHELL, "python3 -m cednode status /job/job.yaml --node $$NODE"]
    interval: 20s
    timeout: 15s
  entrypoint: [sh, -c, "exec python3 -m cednode keep /job/job.yaml --node $$NODE --out /state"]

services:
  node-a:
    <<: *node
    environment: {NODE: a}
    volumes: ["./deploy:/job:ro", "state-a:/state"]
    build:  # for all nodes; docker-compose 1.29 needs it in the first service
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
  node-b: {<<: *node, environment: {NODE: b}, volumes: ["./deploy:/job:ro", "state-b:/state"]}
  node-c: {<<: *node, environment: {NODE: c}, volumes: ["./deploy:/job:ro", "state-c:/state"]}
  node-d: {<<: *node, environment: {NODE: d}, volumes: ["./deploy:/job:ro", "state-d:/state"]}
  prometheus:
    extends: {file: deploy/monitoring.yml, service: prometheus}
  grafana:
    extends: {file: deploy/monitoring.yml, service: grafana}

volumes: {state-a: {}, state-b: {}, state-c: {}, state-d: {}, prometheus: {}}
