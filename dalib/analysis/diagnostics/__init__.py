"""What an analysis reports about itself."""
