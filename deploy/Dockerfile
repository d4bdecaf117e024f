# Any base with Python 3.11 or later and pip will do.
ARG BASE_IMAGE=python:3.12-slim

# The compiler stays in this stage. Where none can be had, the nodes use NumPy alone.
FROM ${BASE_IMAGE} AS kernel
RUN headers=$(python3 -c "import sysconfig; print(sysconfig.get_path('include'))") \
 && { command -v cc > /dev/null || missing="gcc libc6-dev"; } \
 && { [ -e "$headers/Python.h" ] || missing="$missing libpython3-dev"; } \
 && [ -z "$missing" ] \
 || { apt-get update -qq -o Acquire::Retries=0 -o Acquire::Languages=none \
      && apt-get install -qq -y --no-install-recommends $missing > /dev/null; } \
 || echo "could not install $missing"
COPY cednode/kernel /source
RUN mkdir /kernel \
 && cc $(python3 -c "import sysconfig as s; print(s.get_config_var('CFLAGS'), '-I', s.get_path('include'))") \
    -O3 -ffp-contract=off -shared -fPIC -s -o /kernel/loops.abi3.so /source/loops.c \
 || echo "WARNING: the kernel is not compiled, so the nodes will use NumPy alone"

FROM ${BASE_IMAGE} AS build
COPY pyproject.toml /source/
COPY deploy/wheels /source/wheels
# With wheels in deploy/wheels, pip needs no network.
RUN python3 -c "import tomllib; print(*tomllib.load(open('/source/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > /source/requirements.txt \
 && if ls /source/wheels/*.whl > /dev/null 2>&1; then offline="--no-index --find-links /source/wheels"; fi \
 && python3 -m pip install --quiet --no-cache-dir --only-binary :all: $offline --target /opt/cednode -r /source/requirements.txt
COPY cednode /opt/cednode/cednode
COPY --from=kernel /kernel /opt/cednode/cednode/kernel
RUN cd /opt/cednode && mkdir -p bin /state \
 && printf '#!/bin/sh\nexec python3 -m cednode "$@"\n' > bin/cednode \
 && printf '#!/bin/sh\nexec python3 "$@"\n' > bin/python \
 && chmod 755 bin/cednode bin/python && python3 -m compileall -q cednode && chmod -R a+rX .

FROM ${BASE_IMAGE}
COPY --from=build /opt/cednode /opt/cednode
COPY --from=build --chown=10001:10001 /state /state
ENV PYTHONPATH=/opt/cednode PATH=/opt/cednode/bin:${PATH}
USER 10001:10001
ENTRYPOINT ["python3", "-m", "cednode"]
