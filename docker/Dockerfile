# From the root of the repository: docker build --file docker/Dockerfile --tag dolfinx-nsn .
FROM dolfinx/lab:v0.11.0

WORKDIR /opt/dolfinx-nsn
COPY .ci/system-libraries .ci/
RUN .ci/system-libraries install egl

COPY pyproject.toml README.md ./
COPY dolfinx_nsn dolfinx_nsn/
COPY demos demos/
COPY docker docker/
RUN docker/install

WORKDIR /results
ENTRYPOINT ["/opt/dolfinx-nsn/docker/start"]
CMD ["demo"]
