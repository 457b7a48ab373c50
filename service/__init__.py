"""The HTTP gateway. It checks, stores and queues; it never computes."""
