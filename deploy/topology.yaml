nodes:
  a: &node {address: "node-a:7001", listen: "0.0.0.0:7001", metrics: "0.0.0.0:9101"}
  b: {<<: *node, address: "node-b:7001"}
  c: {<<: *node, address: "node-c:7001"}
  d: {<<: *node, address: "node-d:7001"}
links: {latency: 5ms}
edges:
  - [a, b]
  - [b, c]
  - {between: [c, d], latency: 25ms, jitter: 5ms}   # the dashboard shows who waits for it
  - [d, a]
