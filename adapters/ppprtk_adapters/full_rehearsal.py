"""Runs on simulated data that call all the kernels that positioning needs, for `ppprtk compile`."""

import numpy as np

from ppprtk.corrections.clas.grid import choose_network
from ppprtk.models.grid import Grid
from ppprtk.models.ionosphere_maps import IonosphereMaps, TecMap
from ppprtk.models.ocean_loading import OceanLoading
from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters import first_run
from ppprtk_adapters.config.load import load_rover
from ppprtk_adapters.pipeline.inputs.files import GIVEN
from ppprtk_adapters.rehearsal import BRIEF, REHEARSALS, simulated, solve_files
from ppprtk_adapters.simulation.files import ScenarioFiles

# Slips and a storm reach the code that a quiet sky does not.
_ROUGH = {"duration_s": 90, "stations": 3, "spacing_km": 30, "systems": "GECJR", "bands": 3}
_ROUGH |= {"slips_per_hour": 600, "storm_after_s": 45}
_PRECISE = {"duration_s": 900, "interval_s": 30, "systems": "GEC", "precise": True}
_STREET = BRIEF | {"duration_s": 20, "interval_s": 0.5, "spacing_km": 0, "building_height_m": 15}
_OTHER_MODELS = {
    "ionosphere": {"model": "bounded"},
    "troposphere": {"model": "bounded", "mapping": "niell"},
    "filter": {"motion": "velocity"},
}
_DATE = "2025-06-02"


def rehearse_everything() -> None:
    """Take simulated data through each mode, format and model, which leaves their kernels in the cache."""
    first_run.expect(*REHEARSALS)
    with simulated(_ROUGH, rtcm=True) as files:
        rtk = {"base": files.bases[:1], "date": _DATE}
        solve_files(files, **rtk)
        solve_files(files, **rtk, **_OTHER_MODELS)
        solve_files(files, date=_DATE)
        _write_virtual_station(files)
    with simulated(_STREET) as files:
        solve_files(files)
        solve_files(files, filter={"motion": "static"})  # which it is not
        solve_files(files, base=())
    with simulated(_PRECISE, ssr=True) as files:
        solve_files(files, base=())
        no_products = dict.fromkeys(("sp3", "clk", "bias"))
        solve_files(files, **no_products)
        solve_files(files, **no_products, base=(), ssr=files.ssr, date=_DATE)
    _call_other_models()


def _write_virtual_station(files: ScenarioFiles) -> None:
    from ppprtk_adapters.caster.files import write_station

    options = {"rover": f"{GIVEN}vrs", "mode": "ppp-rtk", "base": files.bases, "nav": files.navigation, "date": _DATE}
    x_m, y_m, z_m = map(float, files.truth.read_text().splitlines()[1].split(",")[3:6])
    write_station(load_rover(options), (x_m, y_m, z_m), [str(files.rover.with_name("vrs.rtcm3"))], 0, lambda _: None)


def _call_other_models() -> None:
    """Those of inputs that the simulator does not make: CLAS, ocean loading and ionosphere maps."""
    time = Scenario().start
    choose_network(0.0, 0.0)
    OceanLoading("", np.ones((3, 11)), np.zeros((3, 11))).displacement_enu_m(time)
    maps = IonosphereMaps([TecMap(time, Grid(-90.0, 90.0, 3, -180.0, 180.0, 3), np.ones((3, 3)), 0.9)])
    maps.vertical_delay_m(time, 0.0, 0.0)
