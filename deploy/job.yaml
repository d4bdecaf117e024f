# The job of the root Compose file: the paper's least squares, for about four minutes.
topology: topology.yaml
problem: {kind: least-squares, synthetic: {rows: 400, features: 200}, batch: 25}
compression: {kind: topk, keep: 2%}
rounds: 8000
peer_timeout: 2min
tls: off   # only these containers share the network; `cednode deploy` makes testbeds with TLS
