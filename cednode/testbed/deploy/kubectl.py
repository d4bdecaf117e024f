"""The scripts that come with the manifests, to get files onto the nodes' volumes and off them."""

import shlex
from collections.abc import Mapping

COPIED = "/state/.files"
# It has the data's digest in its name, so that no node starts on what an earlier job has left.
READY = f"{COPIED}/ready-$DIGEST"

COPY_DATA = f"""\
#!/bin/sh
# The data is too large for Secrets. Each node waits until this has copied it to its volume.
set -eu
cd "$(dirname "$0")/nodes"
for folder in */; do
  pod=$(kubectl get pods -l "app.kubernetes.io/instance=${{folder%/}}" \\
    --field-selector status.phase=Pending -o name | head -n 1)
  [ -n "$pod" ] || {{ echo "no pod of ${{folder%/}} waits for data"; continue; }}
  tar cf - -C "$folder" . | kubectl exec -i "$pod" -c await-data -- \\
    sh -c 'rm -rf {COPIED} && mkdir {COPIED} && tar xf - -C {COPIED} && touch {READY}'
done
""".encode()

FETCH_RESULTS = b"""\
#!/bin/sh
# A pod that has finished cannot be entered, so another one mounts each node's volume.
set -eu
out=${1:-results}
mkdir -p "$out"
for manifest in "$(dirname "$0")"/fetch/*.yaml; do
  pod=$(kubectl apply -f "$manifest" -o name)
  kubectl wait --for=condition=Ready --timeout=10m "$pod"
  kubectl exec "$pod" -- tar cf - -C /state --exclude=.files --exclude=lost+found . > "$out/.tar"
  kubectl delete "$pod"
  tar xf "$out/.tar" -C "$out"
  rm "$out/.tar"
done
"""

_FETCH_LIVE = """\
#!/bin/sh
# The run has no end, so each node exports the model of its last checkpoint, and goes on.
set -eu
out=${1:-results}
fetch() {
  mkdir -p "$out/$1"
  kubectl exec "deployment/$2" -c cednode -- \\
    cednode export /job/job.yaml "--node=$1" --out=/state --to=/state/now.npz
  kubectl exec "deployment/$2" -c cednode -- cat /state/now.npz > "$out/$1/.npz"
  mv "$out/$1/.npz" "$out/$1/model.npz"
}
"""


def fetch_live_models(names: Mapping[str, str]) -> bytes:
    calls = (f"{shlex.join(['fetch', node, name])}\n" for node, name in names.items())
    return (_FETCH_LIVE + "".join(calls)).encode()
