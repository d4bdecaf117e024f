# docs/latency.md walks through this, and says how to make topology.yaml.
topology: topology.yaml
problem: {kind: least-squares, synthetic: {rows: 400, features: 500}, batch: full}
compression: {kind: topk, keep: 10%}
rounds: 2000
