# docs/server.md says how to start this and how to make the first key.

x-assimd: &assimd
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 45s # above ASSIMD_DRAIN_SECONDS
  volumes: ["data:/data"]
  env_file: .env # any ASSIMD_ setting
  environment:
    ASSIMD_REDIS_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD in .env}@redis:6379/0
    ASSIMD_REQUIRE_KEYS: "true"

services:
  redis:
    image: valkey/valkey:9-alpine
    user: valkey
    restart: unless-stopped
    # Nothing is saved: an empty Redis is rebuilt from the data directory.
    command: ["valkey-server", "--save", "", "--requirepass", "${REDIS_PASSWORD:?set REDIS_PASSWORD in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD in .env}
    healthcheck:
      test: ["CMD-SHELL", "valkey-cli ping | grep -q PONG"]
      interval: 5s

  gateway:
    <<: *assimd
    command: ["serve", "--host", "0.0.0.0", "--workers", "0"]
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      redis: { condition: service_healthy }
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 10s

  worker:
    <<: *assimd
    command: ["worker"]
    depends_on:
      gateway: { condition: service_healthy } # it sets up the data directory
    healthcheck:
      test: ["CMD", "python", "-m", "workers.process.health"]
      interval: 30s
      start_period: 2m

volumes:
  data:
