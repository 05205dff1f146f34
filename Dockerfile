FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/molecule
ENV PATH=/opt/molecule/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
# The runtimes to add, as in `--build-arg EXTRAS=langgraph,claude-code`. CrewAI needs PINS=requirements-crewai.txt.
ARG EXTRAS=""
ARG PINS=${EXTRAS:+requirements-adapters.txt}
COPY . .
RUN pip install --constraint "${PINS:-requirements.txt}" ".${EXTRAS:+[$EXTRAS]}"

FROM python:3.11-slim-bookworm
# git is for `workdir.repo`, and for coding agents.
RUN apt-get update && apt-get install --yes --no-install-recommends git && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --create-home molecule && install -d -o molecule -g molecule -m 700 /data
COPY --from=build /opt/molecule /opt/molecule
ENV PATH=/opt/molecule/bin:$PATH \
    DJANGO_SETTINGS_MODULE=molecule.settings \
    MOLECULE_DATA_DIR=/data \
    PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/molecule
EXPOSE 8080
CMD ["molecule", "up", "--host", "0.0.0.0"]
