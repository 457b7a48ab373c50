"""A Redis connection, the names of one data directory's keys in it, and a check of its rights."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, NoPermissionError, ResponseError
from redis.retry import Retry

from workers.store.directory import DataDirectory, new_id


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

    def absent(self, kind: str, names: Collection[str]) -> set[str]:
        """The names that have no key of this kind, such as the tasks that have no "lease"."""
        values = self.redis.mget([self.key(kind, name) for name in names]) if names else []
        return {name for name, value in zip(names, values, strict=True) if value is None}


SILENT = "does not answer"
_OLDEST = 6, 2  # the version that brought BLMOVE, with which RQ takes tasks
_RIGHTS = "~assimd:* ~rq:* &assimd:* +@all -@dangerous +info"
# One of each kind that assimd and RQ use. K stands for a key.
_COMMANDS = (
    "SET K 1 EX 60; MGET K; RENAME K K; DEL K; HSET K a 1; DEL K; SADD K a; DEL K; "
    "ZADD K 1 a; DEL K; RPUSH K a; BLMOVE K K LEFT RIGHT 1; DEL K; TIME"
)


def _in_settings(space: Space) -> str | None:
    about = space.redis.info()
    if about.get("cluster_enabled"):
        return "is a Cluster, but the queue's scripts need a single server. Give it one"
    version = tuple(map(int, re.findall(r"\d+", str(about.get("redis_version")))))
    if version and version < _OLDEST:
        return f"has version {about['redis_version']}, but {_OLDEST[0]}.{_OLDEST[1]} or later is needed"
    policy = about.get("maxmemory_policy", "")
    if about.get("maxmemory") and policy.startswith("allkeys"):
        return f"may drop queued jobs, since its maxmemory-policy is {policy}. Set noeviction"
    return None


def _exercise(space: Space) -> None:
    name, pipe = f"probe:{new_id()}", space.redis.pipeline()
    for key in (space.key(name), f"rq:{name}"):
        for command in _COMMANDS.split(";"):
            pipe.execute_command(*(key if word == "K" else word for word in command.split()))
    pipe.publish(space.key(name), "").eval("return 1", 0).execute()
    space.redis.register_script("return 1")()
    with space.redis.pubsub() as channel:
        channel.subscribe(space.key(name))
        channel.get_message(timeout=5)


def shortcoming(space: Space) -> str | None:
    """Say what is wrong with a Redis and what it needs, to follow its name in a sentence."""
    try:
        if problem := _in_settings(space):
            return f"{problem}."
        _exercise(space)
    except AuthenticationError as error:
        return f"refuses the user or the password: {error}"
    except ResponseError as error:
        reason = str(error).rpartition("caused error: ")[2][:300]
        if isinstance(error, NoPermissionError) or "unknown command" in reason:
            return f"refuses what the queue needs ({reason}). Its user needs the rights {_RIGHTS}"
        return f"refuses what the queue needs: {reason}"
    except RedisError as error:
        return f"{SILENT}: {error}"
    return None
