"""The gateway's process. It serves on a socket that the supervisor holds open across restarts."""

import signal
import socket
import sys
import threading
from types import FrameType

import uvicorn

from dalib.core.parser import shield_parser
from dalib.core.process import tune_process
from service.app import create_app
from workers.process.logs import start_logging
from workers.process.spawning import follow_parent
from workers.settings import Settings


def main(descriptor: int) -> None:
    follow_parent()
    shield_parser()
    tune_process()
    settings, stopping = Settings.handed_over(), threading.Event()
    start_logging(settings)

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            stopping.set()  # held requests answer now, with the job as it stands
            if sig == signal.SIGINT:
                self.config.timeout_graceful_shutdown = 1
            self.should_exit = True

    config = uvicorn.Config(
        create_app(settings, stopping),
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=max(round(settings.drain_seconds), 1),
    )
    Server(config).run([socket.socket(fileno=descriptor)])


if __name__ == "__main__":
    main(int(sys.argv[1]))
