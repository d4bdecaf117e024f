# Any base with Python 3.11 or later and pip will do.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
COPY pyproject.toml /source/
COPY deploy/wheels /source/wheels
# With wheels in deploy/wheels, the build needs no network.
RUN python3 -c "import tomllib; print(*tomllib.load(open('/source/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > /source/requirements.txt \
 && if ls /source/wheels/*.whl > /dev/null 2>&1; then offline="--no-index --find-links /source/wheels"; fi \
 && python3 -m pip install --quiet --no-cache-dir --only-binary :all: $offline --target /opt/cednode -r /source/requirements.txt
COPY cednode /opt/cednode/cednode
RUN printf '#!/bin/sh\nexec python3 -m cednode "$@"\n' > /source/command && chmod 755 /source/command \
 && python3 -m compileall -q /opt/cednode/cednode && chmod -R a+rX /opt/cednode && mkdir /state

FROM ${BASE_IMAGE}
COPY --from=build /opt/cednode /opt/cednode
COPY --from=build /source/command /usr/local/bin/cednode
COPY --from=build --chown=10001:10001 /state /state
ENV PYTHONPATH=/opt/cednode
USER 10001:10001
ENTRYPOINT ["python3", "-m", "cednode"]
