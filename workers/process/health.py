"""A container's health check: succeeds if Redis has a recent heartbeat from this host."""

import socket
import sys

from workers.queue.connection import Space
from workers.queue.scheduler import Scheduler
from workers.settings import Settings
from workers.store.directory import DataDirectory

if __name__ == "__main__":
    settings = Settings()
    directory = DataDirectory.open(settings.data_dir, create=False)
    space = Space.connect(settings.redis_url or "", directory)
    hosts = [worker["host"] for worker in Scheduler(space, settings.max_running_jobs).workers()]
    sys.exit(0 if socket.gethostname() in hosts else 1)
