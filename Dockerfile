# Any image with Python 3.11 and its venv module will do as the base.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# Named atlases to cache in the image. Set it to none to build without reaching TemplateFlow.
ARG ATLASES="Schaefer100 Schaefer200 Schaefer400"
COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY bids_dhlmm /src/bids_dhlmm
COPY nipype_interfaces /src/nipype_interfaces
COPY scripts/install_in_image.sh /src/scripts/
RUN sh /src/scripts/install_in_image.sh /src "${ATLASES}"

FROM ${BASE_IMAGE}
ARG VERSION=0.5.0
ARG VCS_REF=unknown
ARG BUILD_DATE=unknown
LABEL org.opencontainers.image.title="bids-dhlmm" \
      org.opencontainers.image.description="Population connectomes from fMRI, with tests that allow people to differ" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${VCS_REF}" \
      org.opencontainers.image.created="${BUILD_DATE}"
COPY --from=build /opt/bids-dhlmm /opt/bids-dhlmm
ENV PATH="/opt/bids-dhlmm/venv/bin:${PATH}" \
    BIDS_DHLMM_KERNELS=/opt/bids-dhlmm/kernels \
    TEMPLATEFLOW_HOME=/opt/bids-dhlmm/templateflow \
    PYTHONNOUSERSITE=1 \
    LANG=C.UTF-8
ENTRYPOINT ["bids-dhlmm"]
CMD ["--help"]
