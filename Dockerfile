FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/leeway
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY app app
COPY leeway_client leeway_client
COPY migrations migrations
COPY solver_core solver_core
RUN /opt/leeway/bin/pip install --no-cache-dir --constraint constraints.txt '.[pandapower]'

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --create-home leeway \
    && install -d -o leeway -g leeway /var/lib/leeway /var/cache/leeway
COPY --from=build /opt/leeway /opt/leeway
ENV PATH=/opt/leeway/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    LEEWAY_DATA_DIR=/var/lib/leeway \
    NUMBA_CACHE_DIR=/var/cache/leeway
USER 10001
WORKDIR /var/lib/leeway
# Compile the solver's inner loops now, not during a worker's first design.
RUN python -c "import solver_core.design"
EXPOSE 8000
CMD ["leeway", "serve", "--host", "0.0.0.0"]
