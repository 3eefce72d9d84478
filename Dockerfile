FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY apexdp apexdp
COPY analyzer_service analyzer_service
COPY data_service data_service
COPY gateway gateway
COPY translator_service translator_service
RUN python -m venv /opt/apex \
    && /opt/apex/bin/pip install --no-cache-dir --constraint constraints.txt '.[postgres]'

FROM python:3.11-slim-bookworm
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN groupadd --gid 10001 apex \
    && useradd --uid 10001 --gid apex --home-dir /var/lib/apex apex \
    && install --directory --owner apex --group apex --mode 700 /var/lib/apex
COPY --from=build /opt/apex /opt/apex
ENV PATH=/opt/apex/bin:$PATH APEX_HOME=/var/lib/apex
USER 10001:10001
CMD ["apex", "--help"]
