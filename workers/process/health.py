"""A container's health check: succeeds if Redis has a recent heartbeat from this host."""

import socket
import sys

from workers.queue.connection import Space
from workers.queue.scheduler import Scheduler
from workers.settings import Settings
from workers.store.directory import DataDirectory


def main() -> int:
    settings = Settings()
    directory = DataDirectory.open(settings.data_dir, create=False)
    scheduler = Scheduler(
        Space.connect(settings.redis_url or "", directory), settings.max_running_jobs
    )
    return 0 if any(worker["host"] == socket.gethostname() for worker in scheduler.workers()) else 1


if __name__ == "__main__":
    sys.exit(main())
