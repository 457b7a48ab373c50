"""`assimd cycle`."""


def cycle() -> None:
    raise NotImplementedError
