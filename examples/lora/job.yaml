topology:
  graph: complete
  nodes: 3
  port: 7001
  links: {latency: 50ms, bandwidth: 1Mbit}   # emulated; leave this out on a real network
