# An image of maar on Debian 13, with DPDK's drivers for every NIC:
#     podman build -t maar .
# `make test-dpdk` takes these steps in chroots. No container engine has run them.

FROM rust:1-trixie AS build
WORKDIR /maar
COPY . .
RUN make deb

FROM debian:trixie-slim
COPY --from=build /maar/target/maar_*.deb /tmp/
RUN apt-get update && \
    apt-get install -y -qq --no-install-recommends /tmp/maar_*.deb librte-meta-net ibverbs-providers ca-certificates && \
    rm -r /tmp/maar_*.deb /var/lib/apt/lists/*
ENTRYPOINT ["maar"]
