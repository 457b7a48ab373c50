"""Real models' files, and the model equivalents that were computed for them apart from assimd.

Four were computed again with SciPy, at the stations as the tables round them, and differ in the last
digit from the figures that came with the files: 99252.3 Pa, 19.462, 19.752 and 281.88 K.
"""

from dataclasses import dataclass, field

NAN = float("nan")
SONDE = (
    "variable,lat,lon,pressure (hPa),value,error_std\nair_temperature,24.6469,-89.1844,850,294,1\n"
)


@dataclass(frozen=True)
class Case:
    members: str  # a pattern
    observations: str  # a file, or a table's text
    right: list  # of the first observations; NaN for one that is not used
    within: float
    radius: float
    options: dict = field(default_factory=dict)
    warns: frozenset = frozenset()

    def request(self, data, folder):
        real, table = data / "real", folder / "table.csv"
        if "\n" in self.observations:
            table.write_text(self.observations)
        else:
            table = real / self.observations
        grid = {"grid": real / self.options["grid"]} if "grid" in self.options else {}
        request = {"background": sorted(real.glob(self.members)), "observations": table}
        return request | {"localization": {"radius": self.radius}} | self.options | grid


ANY_TIME, ANY_VALUE = {"time_window": None}, {"qc": {"outlier_threshold": None}}
CASES = {
    "wrf wind": Case("wrf/wrf_m*", "wrf/wrf_sonde.csv", [11.385], 1e-3, 100),
    "wrf temperature": Case("wrf/wrf_m*", SONDE, [293.79], 5e-3, 100),
    "wrf surface": Case("wrf/wrf_m*", "wrf/wrf_sfc.csv", [99252.369, 302.415], 1e-3, 100),
    "wrf netcdf-4": Case("wrf/wrf4_m*", "wrf/wrf_sfc.csv", [99252.369, 302.415], 1e-3, 100),
    "wrf moving nest": Case("wrf/wrf2times_m*", "wrf/wrf_time.csv", [302.415], 1e-3, 100),
    "wrf late": Case("wrf/wrf_m*", "wrf/wrf_old.csv", [302.415], 1e-3, 100, ANY_TIME),
    "metgrid": Case("wrf/metem_m*", "wrf/metem.csv", [274.290], 1e-3, 1, ANY_VALUE),
    "cam": Case("cam/cam_m*", "cam/cam_sondes_hpa.csv", [261.749, 256.859, NAN, 264.326], 1e-3, 900),
    "mpas": Case(
        "mpas/mpas_m*", "mpas/mpas.csv", [84427.2, 100063.5, 101135.6], 0.05, 900,
        {"interpolation": "nearest"},
    ),
    "roms depths": Case("roms/roms_m*", "roms/roms_depth.csv", [..., -10, -100, NAN, NAN], 0.02, 100),
    "roms surface": Case("roms/roms_m*", "roms/roms_ssh.csv", [0.0], 1e-6, 100),
    "nemo": Case("nemo/nemocut_m*", "nemo/gulf_stream.csv", [19.460], 1e-3, 300),
    "nemo nearest": Case(
        "nemo/nemocut_m*", "nemo/gulf_stream.csv", [22.45], 5e-3, 300, {"interpolation": "nearest"}
    ),
    "nemo months": Case(
        "nemo/nemo_month*", "nemo/gulf_stream.csv", [19.751], 1e-3, 300,
        {"allow": ["member_times_differ"]}, frozenset({"member_times_differ"}),
    ),
    "rotated pole": Case("um/rot_m*", "um/rot.csv", [102157.3], 0.05, 900),
    "rotated pole by x and y": Case("um/rot_m*", "um/rotxy.csv", [102157.3], 1, 900),
    "hybrid height by altitude": Case("um/umhh_m*", "um/umhh.csv", [287.861], 1e-3, 1),
    "hybrid height by height": Case("um/umhh_m*", "um/umhh2.csv", [287.814], 1e-3, 1),
    "360 days": Case("um/a1b_m*", "um/a1bh.csv", [281.871, NAN], 1e-3, 900),
    "lagged": Case("um/glosea?.nc", "um/gl.csv", [294.348], 1e-3, 900),
    "two epochs": Case("ccsm/ccsm*", "ccsm/cc.csv", [278.416], 1e-3, 900),
    "fesom": Case(
        "fesom/fesom_m*", "fesom/fesom.csv", [...], 0, 900, {"grid": "fesom/fesom.mesh.diag.nc"} | ANY_VALUE
    ),
    "unit circle": Case("dart/l96.nc", "dart/obs_seq.1d.final", [3.23954], 1e-5, 0.1, ANY_TIME),
    "fifty days": Case("dart/l63.nc", "dart/l63.obs_seq.out", [...], 0, 0.9, ANY_TIME),
    "grib": Case("formats/era5_t_members.grib", "obs/st.csv", [252.254], 1e-3, 900),
}  # fmt: skip
