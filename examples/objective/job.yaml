topology: {graph: ring, nodes: 4}
problem:
  kind: huber:Huber           # huber.py is beside this file
  options: {width: 1.0}
compression: {kind: topk, keep: 2}
rounds: 5000
tolerance: 1e-6
