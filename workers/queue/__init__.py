"""What Redis holds. All of it can be rebuilt from the data directory."""
