FROM python:3.11-slim

COPY requirements/base.txt /tmp/requirements.txt
RUN pip install --no-cache-dir --requirement /tmp/requirements.txt
COPY . /tmp/assimd
RUN pip install --no-cache-dir --no-deps /tmp/assimd && rm -r /tmp/assimd \
    && useradd --create-home --uid 1000 assimd && install -d -o assimd /data
# On another kind of processor the first start compiles again.
RUN assimd compile

USER assimd
ENV ASSIMD_DATA_DIR=/data
VOLUME /data
EXPOSE 8000
ENTRYPOINT ["assimd"]
CMD ["serve", "--host", "0.0.0.0"]
