"""`assimd perturb`."""


def perturb() -> None:
    raise NotImplementedError
