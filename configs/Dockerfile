# From the top of the repository: docker build -f configs/Dockerfile -t cobra .
FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
COPY . /source
RUN cargo install --locked --path /source/proxy --root /usr/local

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 7432 cobra \
    && install -d -m 700 -o cobra /var/lib/cobra
COPY --from=build /usr/local/bin/cobra /usr/local/bin/cobra
USER 7432
VOLUME /var/lib/cobra
# Give COBRA_UPSTREAM, and COBRA_ADMIN_TOKEN: beyond loopback, the admin API needs one.
ENV COBRA_DATA_DIR=/var/lib/cobra COBRA_LISTEN=0.0.0.0:7432 COBRA_ADMIN=0.0.0.0:7480
EXPOSE 7432 7480
ENTRYPOINT ["cobra"]
CMD ["run"]
