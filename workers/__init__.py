"""All that is behind the gateway: the store, the queue, the kinds of job and the RQ worker."""
