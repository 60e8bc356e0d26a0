FROM python:3.13-slim AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/dnetreg \
    && /opt/dnetreg/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres,s3,dask,tables]"

FROM python:3.13-slim
COPY --from=build /opt/dnetreg /opt/dnetreg
RUN useradd --uid 10001 --create-home dnetreg && install -d -m 0770 -o dnetreg -g dnetreg /data
USER dnetreg
ENV PATH=/opt/dnetreg/bin:$PATH \
    DNETREG_DATA_DIR=/data \
    DNETREG_HOST=0.0.0.0 \
    DNETREG_PORT=8000
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=5s --start-period=30s \
    CMD ["python", "-m", "service.probe"]
CMD ["dnetreg", "serve"]
