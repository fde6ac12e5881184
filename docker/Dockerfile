# Any Debian-like base with Python 3.11 or later, and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS base
# The cache of kernels is keyed by CPU. Kernels compiled for the builder's own would be compiled again on any other.
ARG CPU=generic
ENV PATH=/opt/ppprtk/bin:${PATH} \
    NUMBA_CACHE_DIR=/var/cache/ppprtk \
    NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES=""

FROM base AS build
# `[gfs]` adds the reader of GFS forecasts.
ARG EXTRAS=""
# hatanaka has no wheel for ARM, so pip compiles its two C programs there. The compiler stays in this stage.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY engine engine
COPY adapters adapters
RUN python3 -m venv /opt/ppprtk && /opt/ppprtk/bin/pip install --no-cache-dir ".${EXTRAS}"
RUN /opt/ppprtk/bin/ppprtk compile && chmod -R a+rX /var/cache/ppprtk

FROM base
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin ppprtk \
    && install -d -o ppprtk -g ppprtk /var/lib/ppprtk
COPY --from=build /opt/ppprtk /opt/ppprtk
COPY --from=build --chown=10001:10001 /var/cache/ppprtk /var/cache/ppprtk
USER 10001:10001
WORKDIR /var/lib/ppprtk
# A container's loopback cannot be reached from outside it. Docker's `-p` decides who may connect.
ENV PPPRTK_SERVICE__LISTEN_HOST=0.0.0.0
EXPOSE 9090
HEALTHCHECK --interval=15s --timeout=10s --start-period=120s \
    CMD ["python3", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9090); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["ppprtk"]
CMD ["run", "/etc/ppprtk/ppprtk.toml", "--set", "service.http=0.0.0.0:9090", "--set", "service.state_dir=/var/lib/ppprtk"]
