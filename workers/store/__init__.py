"""The data directory, which is the record of every job, dataset and key."""
