# Build from the repository's root: docker build -f docker/Dockerfile -t fx_l2rom .
# BASE is a plain Debian or Ubuntu with Python 3.12 to 3.14 on offer, or an image with DOLFINx 0.11.
ARG BASE=debian:trixie-slim
FROM ${BASE}

USER root
ENV PATH=/opt/venv/bin:${PATH}
WORKDIR /opt/fx_l2rom

COPY requirements requirements
COPY docker/install-dependencies.sh docker/
RUN --mount=type=secret,id=certificates bash docker/install-dependencies.sh

COPY . .
RUN python3 -m pip install --no-cache-dir --no-deps --no-build-isolation . \
    && rm -rf build ./*.egg-info \
    && chmod -R a+rX . \
    && { id fx 2>/dev/null || useradd --non-unique --uid 1000 --create-home fx; } \
    && install -d -o fx /results

# Caches go where any user may write, so that --user can match the mounted folder's owner.
ENV XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib \
    HYPOTHESIS_STORAGE_DIRECTORY=/tmp/cache/hypothesis \
    PYTEST_ADDOPTS="-p no:cacheprovider"
USER fx
WORKDIR /results
ENTRYPOINT []
CMD ["mpirun", "-n", "2", "fx-l2rom", "run", "diffusion", "--out", "/results/diffusion"]
