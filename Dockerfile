FROM python:3.11-slim AS build
RUN python -m venv /opt/creditgate
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY gateway gateway
COPY policies policies
# As a variable, the constraints also reach the environment in which the wheel is built.
RUN PIP_CONSTRAINT=/src/constraints.txt /opt/creditgate/bin/pip install --no-cache-dir .

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home creditgate && install -d -o creditgate -m 700 /data
COPY --from=build /opt/creditgate /opt/creditgate
# The ledger and the admin token go to /data/creditgate. The admin port stays on the container's loopback.
ENV PATH=/opt/creditgate/bin:$PATH \
    XDG_DATA_HOME=/data \
    CREDITGATE_HOST=0.0.0.0 \
    CREDITGATE_PORT=8402
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8402 8403
# Not /ready: a restart cannot mend the store, and would lose the outcomes that wait for it.
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['CREDITGATE_PORT'])); c.request('GET', '/_gateway/health'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["creditgate"]
CMD ["serve"]
