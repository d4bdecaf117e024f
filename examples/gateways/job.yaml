# docs/tutorials/fleet.md runs this in containers, and invites a fifth gateway.
topology:
  nodes:
    barn: {serve: "127.0.0.1:8101"}   # no address: it only dials out
    cellar: {address: "cellar.local:7001", serve: "127.0.0.1:8102"}
    hub: {address: "hub.local:7001", serve: "127.0.0.1:8103"}
    roof: {address: "roof.local:7001", serve: "127.0.0.1:8104"}
  edges: [[barn, hub], [cellar, hub], [cellar, roof], [hub, roof]]
problem:
  kind: logistic
  data: "logs/{node}/*.csv"
  label: state
  classes: [ok, alarm]
  follow: true
  window: 2000         # rows: the last four days
pace: own
duration: forever
budget: {cpu: 20%}
