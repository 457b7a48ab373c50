"""Three filters on a model of your own, with a sweep, a DataFrame and a figure."""

import numpy as np

import dalib


def ikeda(states):
    z = states[:, 0] + 1j * states[:, 1]
    z = 1 + 0.9 * z * np.exp(1j * (0.4 - 6 / (1 + abs(z) ** 2)))
    return np.column_stack([z.real, z.imag])


result = dalib.experiment(
    model=dalib.Model.from_step(ikeda, [0.1, 0.1]),
    observations={"std": 0.1},
    initial_std=0.1,
    filters=[{"method": "etkf"}, {"method": "enkf"}, {"method": "rhf"}],
    sweep={"inflation.prior": [1.05, 1.2, 1.5, 2]},
    seed=1,
)
print(result.to_dataframe().pivot(index="inflation.prior", columns="filter", values="rmse"))
result.plot("sweep").savefig("sweep.pdf")
