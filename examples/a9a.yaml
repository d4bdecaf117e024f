# The paper's logistic regression. The README says how to get the two data files.
topology: {graph: exponential, nodes: 20}   # the paper also uses `line`
problem:
  kind: logistic
  data: data/a9a
  test: data/a9a.t
  samples: 20000
  split: iid                                # `sorted` leaves most nodes with one class
  regularization: 1e-3
  batch: 64
method: {name: ced-ef}
compression: {kind: topk, keep: 5}
rounds: 4000
