# docker build --tag tnsp .                               for NVIDIA driver 580 or later
# docker build --tag tnsp --build-arg DEVICE=cuda12 .     for driver 525 or later
# docker build --tag tnsp --build-arg DEVICE=cpu .        small, without CUDA
#
# The CUDA libraries come as wheels, and the driver from the host, so no CUDA base image is needed.

FROM python:3.11-bookworm AS build
ARG DEVICE=cuda13
WORKDIR /opt/source
COPY pyproject.toml setup.py README.md LICENSE deploy/install.sh ./
COPY kernels kernels
COPY tnsp_gpu tnsp_gpu
RUN sh install.sh "$DEVICE" /opt/tnsp

FROM python:3.11-slim-bookworm
COPY --from=build /opt/tnsp /opt/tnsp
ENV PATH=/opt/tnsp/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000:1000
WORKDIR /data
# With no shell before it, tnsp is the process that `docker stop` signals.
ENTRYPOINT ["tnsp"]
CMD ["--help"]
