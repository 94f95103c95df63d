# The image of an agent. It holds no data and no key: those are mounted.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS source
COPY . /source
RUN python -m pip wheel --no-cache-dir --no-deps --wheel-dir /wheel /source \
 && python -c "import sys, tomllib; \
print(*sorted(tomllib.load(sys.stdin.buffer)['project']['dependencies']), sep='\n')" \
    < /source/pyproject.toml > /requirements.txt

FROM ${BASE_IMAGE}
ENV PIP_NO_CACHE_DIR=1 PIP_ROOT_USER_ACTION=ignore PYTHONUNBUFFERED=1 HOME=/tmp
# The dependencies have a layer of their own, which a change to the code leaves cached.
COPY --from=source /requirements.txt /install/
RUN python -m pip install --requirement /install/requirements.txt
COPY --from=source /wheel /install/
RUN python -m pip install --no-deps /install/*.whl \
 && install --directory --owner 10001 --group 10001 /results
USER 10001:10001
ENTRYPOINT ["p2pagent"]
CMD ["--help"]
