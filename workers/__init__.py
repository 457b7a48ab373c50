"""All that is behind the queue: the job store, file formats, job kinds and the RQ worker."""
