"""The parts of `assimd cycle`. The command's loop is in `assimd.cli.cycle`."""
