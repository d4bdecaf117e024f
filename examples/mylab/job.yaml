topology: {graph: ring, nodes: 4}
problem: {kind: least-squares, synthetic: {rows: 200, features: 100}, batch: full}
method: {name: "mylab:Dsgd", gamma: 0.5}
compression: {kind: "mylab:Zipped", level: 6}
rounds: 300
