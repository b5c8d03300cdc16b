# One image for every service of docker-compose.yml: PostgreSQL, pgchorus and the TPC-W store.
# Both bases must be the same release of Debian.
ARG RUST_IMAGE=rust:1-bookworm
ARG POSTGRES_IMAGE=postgres:18-bookworm

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
COPY local-postgres local-postgres
COPY protocols protocols
COPY proxy proxy
COPY sql-triggers sql-triggers
COPY tpcw tpcw
# Cargo wants to see every member of the workspace.
COPY tests/Cargo.toml tests/
COPY tests/src/lib.rs tests/src/
RUN cargo build --locked --release -p pgchorus -p tpcw \
    && install -D --strip -t /out target/release/pgchorus target/release/tpcw \
    && rm -r target

FROM ${POSTGRES_IMAGE}
# A new volume takes the owner of the folder that it is mounted on.
RUN install -d -o postgres -g postgres -m 700 /data /nodes /nodes/n1 /nodes/n2 /nodes/n3 /nodes/n4
COPY --from=build /out/ /usr/local/bin/
COPY packaging/service /usr/local/bin/pgchorus-service
ENV PGCHORUS_CONFIG=/data/pgchorus.toml PGDATA=/data/pgdata PGUSER=postgres PGDATABASE=app
USER postgres
# PostgreSQL's fast shutdown, and a node's orderly one.
STOPSIGNAL SIGINT
ENTRYPOINT ["pgchorus-service"]
CMD ["node"]
