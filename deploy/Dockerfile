# From the top of the checkout:
#   docker build -f deploy/Dockerfile --build-arg VERSION="$(git describe --tags --always)" -t agentroot .
FROM golang:1.26-trixie AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN make build VERSION="$VERSION"

# A PKCS#11 module needs glibc. grants.sql, and dumps of the first release, need PostgreSQL's client.
# There is no server: give a database URL.
FROM debian:trixie-slim AS base
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates postgresql-client \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 8420 agentroot \
 && useradd --uid 8420 --gid 8420 --home-dir /var/lib/agentroot --shell /usr/sbin/nologin agentroot \
 && install -d -m 0700 -o agentroot -g agentroot /var/lib/agentroot
COPY --from=build /src/bin/ /usr/bin/
COPY deploy/postgres/ /usr/share/agentroot/
ENV REGISTRY_DATA_DIR=/var/lib/agentroot REGISTRY_LISTEN=:8420
EXPOSE 8420
ENTRYPOINT ["registry"]
CMD ["serve"]

FROM base AS softhsm
RUN apt-get update \
 && apt-get install -y --no-install-recommends softhsm2 \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -m 0700 -o agentroot -g agentroot /var/lib/tokens \
 && echo "directories.tokendir = /var/lib/tokens" >/etc/softhsm2.conf
ENV SOFTHSM2_CONF=/etc/softhsm2.conf
USER 8420:8420

FROM base
USER 8420:8420
