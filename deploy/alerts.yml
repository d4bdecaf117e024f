# These expect a `node` label on each target. A node that finishes exits, and raises none of them.
# A script finishes with its loop, before the job's `rounds`. A node at rest has nothing to learn.
groups:
  - name: cednode
    rules:
      - alert: CednodeStalled
        expr: >
          changes(cednode_round[2m]) == 0 and cednode_round < cednode_rounds
          unless cednode_finished == 1 unless cednode_resting == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} has finished no round for minutes."

      - alert: CednodeNeighborDown
        expr: >
          cednode_peer_up == 0 and ignoring (peer) cednode_round < cednode_rounds
          unless ignoring (peer) cednode_finished == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} cannot reach {{ $labels.peer }}."

      # A node that finishes stays for one more scrape, if it has had two.
      - alert: CednodeGone
        expr: >
          up == 0 and last_over_time(cednode_finished[3d]) == 0
          and count_over_time(cednode_finished[3d]) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} has stopped before the end of its run."

      # A node's own loss may rise for good reason, as it moves towards the common model. So this
      # also wants the loss to be still growing.
      - alert: CednodeDiverging
        expr: >
          cednode_loss > 10 * abs(min_over_time(cednode_loss[30m]))
          and cednode_loss > 2 * cednode_loss offset 1m
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The loss of node {{ $labels.node }} keeps growing; lower method.alpha."
