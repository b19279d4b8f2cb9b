# Targets: `master` and `worker`. Build the worker with --build-arg TORCH=1 for CPU PyTorch.
ARG BASE_IMAGE=python:3.11-slim

# hadolint ignore=DL3006
FROM ${BASE_IMAGE} AS build
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1
WORKDIR /src
# The dependencies get a layer of their own, which a change to the source leaves alone.
COPY pyproject.toml ./
RUN python -m venv /opt/venv \
    && python -c "import pathlib, tomllib; \
project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
lists = {'requirements': project['dependencies'], **project['optional-dependencies']}; \
[pathlib.Path(name + '.txt').write_text('\n'.join(lists[name])) for name in lists]" \
    && pip install -r requirements.txt
COPY . ./
RUN pip install --no-deps .

FROM build AS build-master
RUN pip install -r serve.txt -r postgres.txt

FROM build AS build-worker
ARG TORCH=0
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
RUN pip install -r onnx.txt \
    && if [ "$TORCH" = 1 ]; then pip install --index-url "$TORCH_INDEX" "torch>=2.4,<3"; fi

# hadolint ignore=DL3006
FROM ${BASE_IMAGE} AS service
# A service that listens beyond loopback also needs BACC_TOKEN or BACC_INSECURE.
ENV PATH=/opt/venv/bin:$PATH PYTHONUNBUFFERED=1 \
    BACC_HOST=0.0.0.0 BACC_PORT=50051 BACC_METRICS_PORT=9464
# A new volume on /var/lib/bacc, for --store, takes its owner from this folder.
RUN useradd --uid 10001 --create-home bacc && install --directory --owner bacc /var/lib/bacc
USER 10001
WORKDIR /home/bacc
EXPOSE 50051 9464
HEALTHCHECK --interval=10s --timeout=8s --start-period=60s \
    CMD ["python", "-m", "bacc_common.wire.probe", "ready"]

FROM service AS master
COPY --from=build-master /opt/venv /opt/venv
ENV BACC_STORE=/var/lib/bacc
VOLUME /var/lib/bacc
ENTRYPOINT ["bacc", "master"]

FROM service AS worker
COPY --from=build-worker /opt/venv /opt/venv
ENTRYPOINT ["bacc", "worker"]
