rule_files: [../../deploy/alerts.yml]
evaluation_interval: 15s
tests:
  - interval: 15s
    input_series:
      - {series: 'cednode_round{node="healthy"}', values: 0+10x40}
      - {series: 'cednode_round{node="stuck"}', values: 0+10x8 80x32}
      - {series: 'cednode_round{node="finished"}', values: 1000x40}
      - {series: 'cednode_rounds{node="healthy"}', values: 1000x40}
      - {series: 'cednode_rounds{node="stuck"}', values: 1000x40}
      - {series: 'cednode_rounds{node="finished"}', values: 1000x40}
      - {series: 'cednode_peer_up{node="healthy", peer="blinks"}', values: 1x18 0 1x21}
      - {series: 'cednode_peer_up{node="stuck", peer="gone"}', values: 1x8 0x32}
      - {series: 'cednode_peer_up{node="finished", peer="left"}', values: 0x40}
      - {series: 'cednode_round{node="script"}', values: 70x40}
      - {series: 'cednode_rounds{node="script"}', values: 1000000000000x40}
      - {series: 'cednode_finished{node="script"}', values: 1x40}
      - {series: 'cednode_peer_up{node="script", peer="left"}', values: 0x40}
      - {series: 'cednode_loss{node="healthy"}', values: 0.01 0.5x39}
      - {series: 'cednode_loss{node="wild"}', values: 1x12 2 4 8 16 32 64 128 256 512}
    alert_rule_test:
      - {eval_time: 2m, alertname: CednodeStalled}
      - {eval_time: 2m, alertname: CednodeNeighborDown}
      - {eval_time: 2m, alertname: CednodeDiverging}
      - eval_time: 6m
        alertname: CednodeStalled
        exp_alerts:
          - exp_labels: {node: stuck, severity: warning}
            exp_annotations: {summary: Node stuck has finished no round for minutes.}
      - eval_time: 5m
        alertname: CednodeNeighborDown
        exp_alerts:
          - exp_labels: {node: stuck, peer: gone, severity: warning}
            exp_annotations: {summary: Node stuck cannot reach gone.}
      - eval_time: 5m
        alertname: CednodeDiverging
        exp_alerts:
          - exp_labels: {node: wild, severity: critical}
            exp_annotations: {summary: The loss of node wild keeps growing; lower method.alpha.}

  - interval: 15s
    input_series:
      - {series: 'up{node="died"}', values: 1x8 0x32}
      - {series: 'cednode_finished{node="died"}', values: 0x8 stale}
      - {series: 'up{node="finished"}', values: 1x8 0x32}
      - {series: 'cednode_finished{node="finished"}', values: 0x7 1 stale}
      - {series: 'up{node="restarted"}', values: 1x8 0x3 1x28}
      - {series: 'cednode_finished{node="restarted"}', values: 0x8 stale _x3 0x28}
      - {series: 'up{node="late"}', values: 0x40}
    alert_rule_test:
      - {eval_time: 3m, alertname: CednodeGone}
      - eval_time: 9m
        alertname: CednodeGone
        exp_alerts:
          - exp_labels: {node: died, severity: critical}
            exp_annotations: {summary: Node died has stopped before the end of its run.}
