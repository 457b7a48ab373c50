"""An operator of one's own: what a microwave sounder sees of a clear sky, line by line with PyRTlib.

pip install ./examples/microwave
assimd analyse mem*.nc amsua.nc --set operators.brightness_temperature=microwave -o 'out/{name}'

The lowest level stands for the surface, and each channel for its central frequency alone. The
members must reach well above what a channel sees.
"""

from typing import ClassVar

import numpy as np
from pyrtlib.tb_spectrum import TbCloudRTE

import dalib


class Microwave(dalib.Operator):
    name: str = "microwave"
    emissivity: float = 0.95
    absorption: str = "R20"  # one of PyRTlib's models

    units = "K"
    reads: ClassVar = {
        "air_temperature": "K",
        "relative_humidity": "1",
        "geopotential_height": "km",
        "pressure": "hPa",
    }
    needs: ClassVar = {"sensorCentralFrequency": "GHz", "sensorZenithAngle": "degrees"}

    def __call__(self, columns, rows):
        profiles = np.stack([columns[name] for name in self.reads], axis=2)  # (k, p, 4, levels)
        views = list(zip(rows.sensorCentralFrequency, rows.sensorZenithAngle, strict=True))
        return [
            [self.brightness(profile, *view) for profile, view in zip(member, views, strict=True)]
            for member in profiles
        ]

    def brightness(self, profile, frequency, zenith):
        profile = profile[:, np.isfinite(profile).all(axis=0)]
        t, humidity, z, p = profile[:, np.argsort(profile[2])]
        elevation = np.array([90 - abs(zenith)])
        transfer = TbCloudRTE(z, p, t, humidity.clip(0, 1), np.array([frequency]), elevation)
        transfer.init_absmdl(self.absorption)
        transfer.emissivity = self.emissivity
        return transfer.execute().tbtotal.item()
