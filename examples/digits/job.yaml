# The script has the data, the model and the number of steps, so the job has no `problem`.
topology: {graph: ring, nodes: 4}
compression: {kind: topk, keep: 5%}
