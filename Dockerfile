ARG BASE=debian:bookworm-slim

FROM $BASE AS build
WORKDIR /source
COPY deploy/packages.sh deploy/packages.txt deploy/
RUN deploy/packages.sh build drivers deb
COPY . .
RUN mkdir /package && deploy/debian/build.sh /package

FROM $BASE
COPY --from=build /package /package
# Runtimes give a user other than root only the capabilities that the binary asks for. Without the
# effective bit it still starts when they are all dropped; ringpipe raises those it was granted.
RUN apt-get update \
 && apt-get install -y --no-install-recommends /package/*.deb libcap2-bin \
 && setcap cap_net_raw,cap_ipc_lock+p /usr/bin/ringpipe \
 && install -d -o 65532 /run/ringpipe \
 && rm -rf /package /var/lib/apt/lists/* /var/cache/apt/* /var/log/*
USER 65532:65532
EXPOSE 9464
HEALTHCHECK --interval=10s --timeout=5s CMD ["ringpipe", "health"]
ENTRYPOINT ["ringpipe"]
CMD ["demo", "--listen", ":9464"]
