"""Models that need files or heavy libraries, and so plug in through `assimd.models`."""
