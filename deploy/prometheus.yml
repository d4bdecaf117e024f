global: {scrape_interval: 5s, evaluation_interval: 5s}
rule_files: [alerts.yml]
scrape_configs:
  - job_name: cednode
    static_configs:
      - {targets: ["node-a:9101"], labels: {node: a}}
      - {targets: ["node-b:9101"], labels: {node: b}}
      - {targets: ["node-c:9101"], labels: {node: c}}
      - {targets: ["node-d:9101"], labels: {node: d}}
