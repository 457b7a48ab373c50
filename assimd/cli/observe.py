"""`assimd observe`."""


def observe() -> None:
    raise NotImplementedError
