"""Draws each gateway's accuracy on new rows, from the testbed's Prometheus, into fleet.png."""

import json
import time
from urllib.parse import urlencode
from urllib.request import urlopen

import matplotlib.pyplot as plt

now = time.time()
query = {"query": "cednode_figure{name='fresh_accuracy'}", "start": now - 3600, "end": now}
with urlopen(f"http://127.0.0.1:9090/api/v1/query_range?step=5&{urlencode(query)}") as reply:
    curves = {each["metric"]["node"]: each["values"] for each in json.load(reply)["data"]["result"]}

start = min(values[0][0] for values in curves.values())
plt.figure(figsize=(6, 3), layout="constrained")
for gateway, values in curves.items():
    plt.plot([at - start for at, _ in values], [float(v) for _, v in values], label=gateway)
plt.gca().set(xlabel="seconds", ylabel="accuracy on new rows")
plt.legend()
plt.savefig("fleet.png")
