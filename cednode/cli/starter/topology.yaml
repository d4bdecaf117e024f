# `address` is where neighbors dial a node. `metrics` is optional: Prometheus scrapes it.
version: 1
nodes:
  a: {address: "127.0.0.1:7001", metrics: "127.0.0.1:9101"}
  b: {address: "127.0.0.1:7002", metrics: "127.0.0.1:9102"}
  c: {address: "127.0.0.1:7003", metrics: "127.0.0.1:9103"}
  d: {address: "127.0.0.1:7004", metrics: "127.0.0.1:9104"}

edges:
  - [a, b]
  - [b, c]
  - [c, d]
  - [d, a]

# Or `explicit`: write each edge as {between: [a, b], weight: 0.3}, and a node keeps the rest.
weights: metropolis
