# Runs the demo on two ranks, as a user without privileges. From the top of the checkout:
#   docker build -f docker/Dockerfile -t podrecycle . && docker run --rm podrecycle
ARG BASE=debian:12-slim
FROM ${BASE}

COPY . /opt/podrecycle
RUN /opt/podrecycle/scripts/setup .venv demo \
 && rm -rf /var/lib/apt/lists/* /root/.cache \
 && useradd --create-home solver

USER solver
WORKDIR /home/solver
ENV PATH=/opt/podrecycle/.venv/bin:/usr/bin:/bin \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 OMPI_MCA_rmaps_base_oversubscribe=1
CMD ["mpiexec", "-n", "2", "podrecycle", "demo"]
