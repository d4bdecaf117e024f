# Relative paths start at this file. Every node needs the same settings, paths aside.
version: 1
topology: topology.yaml       # or a generated one on this machine: {graph: ring, nodes: 8}

problem:
  kind: least-squares         # least-squares | logistic | softmax | mlp | package.module:factory
  synthetic: {rows: 200, features: 10}    # for data of your own, replace this line with:
  # data: train.csv           # or JSON, Parquet and more; one file to split, or "data/{node}.csv"
  # test: test.csv
  # label: price              # a column's name or position; by default the last
  # split: iid                # iid | sorted | contiguous | dirichlet:0.1
  regularization: 1e-3
  batch: full                 # or a number of rows, such as 64

method:
  name: ced-ef                # alpha, beta, gamma, theta and eta are chosen unless you give them
  # local_steps: auto         # gradient steps a round; these two hide a slow link
  # lag: auto                 # rounds that a message may be under way

compression:
  kind: topk                  # topk | randk | sign | qsgd | none
  keep: 20%                   # or a count, or auto
  values: fp16                # 2bit | 4bit | 8bit | fp16 | fp32 | fp64

rounds: 1000                  # raise it later to extend a finished run
# finish: average             # every node saves the mean of all models
seed: 0
peer_timeout: 60s             # how long a neighbor may stay unreachable
checkpoint_every: 10s
# tls: certs                  # needed beyond loopback; `cednode certs` makes the folder
