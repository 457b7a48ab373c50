"""A Redis connection and the names of one data directory's keys in it."""

from dataclasses import dataclass
from typing import Any

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from workers.store.directory import DataDirectory


@dataclass(frozen=True)
class Space:
    redis: Any  # redis-py's hints make every reply a union with an awaitable
    prefix: str

    @classmethod
    def connect(cls, url: str, directory: DataDirectory) -> "Space":
        # One retry renews a connection that died with a Redis since restarted. More would only
        # delay the 503.
        redis = Redis.from_url(
            url, retry=Retry(NoBackoff(), 1), socket_connect_timeout=2, protocol=2
        )
        return cls(redis, f"assimd:{directory.id}:")

    def key(self, *parts: str) -> str:
        return self.prefix + ":".join(parts)

    def members(self, *parts: str) -> set[str]:
        return {member.decode() for member in self.redis.smembers(self.key(*parts))}

    def mapping(self, *parts: str) -> dict[str, str]:
        fields = self.redis.hgetall(self.key(*parts))
        return {name.decode(): value.decode() for name, value in fields.items()}
