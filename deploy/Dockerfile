# One image for every role. From the repository's root: docker build -f deploy/Dockerfile -t flame:0.6.0 .

# Only its toolchain is used.
ARG RUST_IMAGE=rust:1.95-slim-bookworm
# Debian, with Python in /usr/local. Runner clients need the same minor version of Python.
ARG PYTHON_IMAGE=python:3.12-slim-bookworm

FROM ${RUST_IMAGE} AS rust

# Building on the final base links against the C library that will be there.
FROM ${PYTHON_IMAGE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends build-essential
ENV RUSTUP_HOME=/usr/local/rustup CARGO_HOME=/usr/local/cargo PATH=/usr/local/cargo/bin:$PATH
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY --from=rust /usr/local/cargo /usr/local/cargo
WORKDIR /src
COPY . .
RUN pip install --no-cache-dir --no-warn-script-location --root /staged .

FROM ${PYTHON_IMAGE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends bubblewrap ca-certificates curl slirp4netns \
    && rm -rf /var/lib/apt/lists/*
# A new Docker volume takes its owner from the directory that it is mounted on.
RUN useradd --uid 10001 --user-group --home-dir /var/lib/flame --no-create-home --shell /bin/bash flame \
    && install -d -o flame -g flame /var/lib/flame /etc/flame/certs \
        /etc/flame/issued/admin /etc/flame/issued/cache /etc/flame/issued/manager /etc/flame/issued/worker
COPY --from=build /staged/usr/local /usr/local
COPY --chown=10001:10001 examples /opt/examples
ENV FLAME_HOME=/var/lib/flame
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/flame
EXPOSE 8080 8081 9090
CMD ["flame", "up"]
