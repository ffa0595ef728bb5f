# Build from the root of the checkout: docker build -f docker/Dockerfile -t rmfem .
ARG BASE=ghcr.io/fenics/dolfinx/lab:v0.11.0
FROM ${BASE}

# PyVista draws off screen through OSMesa. Its version is the base image's to choose.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

# Without the `binary` extra, whose wheel would break the image's own DOLFINx.
COPY pyproject.toml README.md LICENSE /opt/rmfem/
COPY rmfem_dolfinx /opt/rmfem/rmfem_dolfinx
RUN python3 -m pip install --no-cache-dir "/opt/rmfem[excel,meshio,notebook]"

COPY demos /demos
WORKDIR /demos
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# The base image's entry point is JupyterLab. Cleared, any command can take its place.
ENTRYPOINT []
EXPOSE 8888
CMD ["jupyter", "lab", "--ip=0.0.0.0", "--port=8888", "--no-browser", "--allow-root"]
