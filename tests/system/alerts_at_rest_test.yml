rule_files: [../../deploy/alerts.yml]
evaluation_interval: 15s
tests:
  - interval: 15s
    input_series:
      - {series: 'cednode_round{node="resting"}', values: 80x40}
      - {series: 'cednode_round{node="stuck"}', values: 80x40}
      - {series: 'cednode_rounds{node="resting"}', values: 1000000000000x40}
      - {series: 'cednode_rounds{node="stuck"}', values: 1000000000000x40}
      - {series: 'cednode_resting{node="resting"}', values: 1x40}
      - {series: 'cednode_resting{node="stuck"}', values: 0x40}
    alert_rule_test:
      - eval_time: 6m
        alertname: CednodeStalled
        exp_alerts:
          - exp_labels: {node: stuck, severity: warning}
            exp_annotations: {summary: Node stuck has finished no round for minutes.}
