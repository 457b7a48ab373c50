"""Files that a request names by path, and that stay where they lie."""
