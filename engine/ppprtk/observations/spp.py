"""The single point position (SPP): from pseudoranges alone, with reflected and faulty ones weighted down."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place, inverse_factored
from ppprtk.estimation.medians import median
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.satellites import positions_in
from ppprtk.models.ionosphere import Klobuchar, klobuchar_m, obliquity_factor
from ppprtk.observations.prefit import Site, angles, lines_of_sight
from ppprtk.observations.pseudoranges import Pseudoranges, Tracked, choose_pseudoranges, departure_m
from ppprtk.observations.spp_solver import W_LIMIT, Fit, Ranging, fit_position
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.states import Motion, SatelliteStates
from ppprtk.solution import Reason

TYPICAL_IONOSPHERE_M = 3.0  # at the zenith, where there is no broadcast model
_NO_MODEL = Klobuchar((math.nan,) * 4, (math.nan,) * 4)
_TOLERANCE_M = 40.0  # pseudoranges alone place a station this well, even under a strong ionosphere
_NEAR_M = 2000.0  # from a guess this close, the atmosphere need not be worked out again
_LOWEST_M, _HIGHEST_M = -2e3, 100e3
_STORM_M = 2.5  # where the ionosphere departs from its model by less, one band is the more precise
_LEAST_TWO_BANDS = 6  # satellites
_CENTRE = Site(np.zeros(3), 0.0, 0.0, math.nan, np.eye(3))
_Coefficients = tuple[float, ...]


@dataclass(slots=True)
class SinglePoint:
    """A single point position, with the receiver's clock and how each satellite fits."""

    site: Site  # of the antenna
    clock_m: float
    covariance_m2: Floats
    worst_test: float  # the largest w-test of the satellites that were used
    excluded: int
    # One for each satellite of the states.
    used: Bools
    fault_m: Floats  # the residual of an excluded satellite; zero for the others
    direction: Floats
    azimuth_rad: Floats
    elevation_rad: Floats
    rows: Ints  # of the epoch; -1 with no pseudorange
    two_bands: bool = False  # whether it is ionosphere-free

    @property
    def consistent(self) -> bool:
        """False if a fault was seen that too few satellites were left to name."""
        return self.worst_test <= W_LIMIT

    def disputes_m(self, claimed: Site, sigmas: float) -> float:
        """Return how far off a claimed position is, or zero if the pseudoranges allow it."""
        error_m = math.dist(self.site.position_m.tolist(), claimed.position_m.tolist())
        return error_m if error_m > _TOLERANCE_M and error_m > sigmas * math.sqrt(self.covariance_m2.trace()) else 0.0


class _Place(NamedTuple):
    """Where and when the atmosphere is modelled."""

    position_m: Floats
    axes: Floats
    lat_rad: float
    lon_rad: float
    height_m: float
    tow_s: float
    mask_rad: float


class _Sky(NamedTuple):
    """The satellites' states."""

    offset_s: float  # the epoch's time less theirs
    motion: Motion
    satellite: Ints
    variance_m2: Floats
    group_delays_m: Floats


class _Reduced(NamedTuple):
    """The pseudoranges less the atmosphere, NaN below the mask, with one value for each satellite."""

    one_band: Ranging
    two_bands: Ranging
    departure_m: float  # how far the ionosphere that two bands measure scatters about its model
    azimuth_rad: Floats
    elevation_rad: Floats


def solve_spp(
    epoch: Epoch,
    states: SatelliteStates,
    broadcast: Ephemerides,
    mask_rad: float,
    guess: Site | None,
    prefer_two_bands: bool = False,
) -> SinglePoint | Reason:
    """Solve for the position from one pseudorange of each satellite. The guess only saves time.

    It uses each satellite's highest carrier and the broadcast ionosphere. It takes the ionosphere-free combination
    instead where that shows the model to be wrong, or with `prefer_two_bands` wherever there are enough.
    """
    if len(states.satellite) < 4:
        return Reason.TOO_FEW_SATELLITES
    tracked = Tracked(epoch.satellite, epoch.signal, epoch.code_m, epoch.phase_cycles, epoch.strength_dbhz)
    delays_m, model, site = broadcast.group_delays_m(states), broadcast.klobuchar or _NO_MODEL, guess
    sky = _Sky(epoch.time - states.time, states.motion, states.satellite, states.variance_m2, delays_m)
    for _ in range(4):
        at = site or _CENTRE
        place = _Place(at.position_m, at.axes, at.lat_rad, at.lon_rad, at.height_m, epoch.time.tow_s, mask_rad)
        solved = _solve_from(place, tracked, sky, model.alpha, model.beta, prefer_two_bands)
        fit = solved[0]
        found = Site.at(fit.position_m) if fit.worst_test < math.inf else None
        if found is None or not _LOWEST_M < found.height_m < _HIGHEST_M:
            if site is None or site is not guess:
                enough = fit.used.sum() + fit.excluded >= 4
                return Reason.INCONSISTENT_CODES if enough else Reason.TOO_FEW_SATELLITES
            found = None  # the guess may be on the far side of the Earth
        elif site is not None and math.dist(fit.position_m.tolist(), site.position_m.tolist()) < _NEAR_M:
            whole = (found, fit.clock_m, fit.covariance_m2, fit.worst_test, fit.excluded)
            return SinglePoint(*whole, fit.used, fit.fault_m, fit.direction, *solved[1:])
        site = found
    return Reason.INCONSISTENT_CODES


@kernel
def _solve_from(
    place: _Place, tracked: Tracked, sky: _Sky, alpha: _Coefficients, beta: _Coefficients, prefer_two_bands: bool
) -> tuple[Fit, Floats, Floats, Ints, bool]:
    """The fit, and the fields of a `SinglePoint` from `azimuth_rad` on.

    Reflections also make the bands disagree, but they leave the ionosphere-free combination worse still.
    """
    codes = choose_pseudoranges(tracked, sky.satellite, sky.group_delays_m)
    reduced = _less_atmosphere(sky, codes, place, alpha, beta)
    two_bands = prefer_two_bands or reduced.departure_m > _STORM_M
    while True:
        fit = fit_position(place.position_m, reduced.two_bands if two_bands else reduced.one_band)
        is_sound = fit.worst_test <= W_LIMIT and fit.used.sum() >= _LEAST_TWO_BANDS
        is_better = prefer_two_bands or (fit.scatter_m < reduced.departure_m / 2 and not fit.excluded)
        if not two_bands or (is_sound and is_better):
            return fit, reduced.azimuth_rad, reduced.elevation_rad, codes.rows, two_bands
        two_bands = False


def receiver_clock_m(epoch: Epoch, states: SatelliteStates, site: Site) -> float:
    """Return the clock of a receiver at a known site, to some tens of metres: the pseudoranges' median excess."""
    offset_s, observed = epoch.time - states.time, (epoch.satellite, epoch.code_m)
    return _median_excess_m(site.position_m, offset_s, states.motion, states.satellite, *observed)


@kernel
def _median_excess_m(
    site_m: Floats, offset_s: float, motion: Motion, known: Ints, satellite: Ints, code_m: Floats
) -> float:
    range_m, excess_m, count = lines_of_sight(site_m, offset_s, *motion)[0], np.empty(len(code_m)), 0
    for row, i in enumerate(positions_in(known, satellite)):
        if i >= 0 and code_m[row] > 0:
            excess_m[count] = code_m[row] - range_m[i]
            count += 1
    return median(excess_m[:count]) if count else 0.0


@kernel
def _less_atmosphere(
    sky: _Sky, codes: Pseudoranges, place: _Place, alpha: _Coefficients, beta: _Coefficients
) -> _Reduced:
    """P − T − μ I with the Klobuchar model's I, and with the measured I. A decimetre is good enough."""
    (offset_s, motion, satellite, orbit_m2, _), code_m = sky, codes.code_m
    azimuth_rad, elevation_rad = angles(lines_of_sight(place.position_m, offset_s, *motion)[1], place.axes)
    one = Ranging(offset_s, motion, satellite, np.empty(len(code_m)), np.empty(len(code_m)))
    two = Ranging(offset_s, motion, satellite, np.full(len(code_m), math.nan), np.empty(len(code_m)))
    if math.isnan(place.height_m):  # the Earth's centre has no atmosphere and no mask
        for i in range(len(code_m)):
            one.code_m[i], one.variance_m2[i] = code_m[i], orbit_m2[i] + 1e3
        return _Reduced(one, two, 0.0, azimuth_rad, elevation_rad)
    if math.isnan(alpha[0]):
        model_m = obliquity_factor(elevation_rad)
        for i in range(len(code_m)):
            model_m[i] *= TYPICAL_IONOSPHERE_M
    else:
        model_m = klobuchar_m(alpha, beta, place.tow_s, place.lat_rad, place.lon_rad, azimuth_rad, elevation_rad)
    difference_m = np.empty(len(code_m))
    zenith_m = 2.4 * math.exp(-max(place.height_m, _LOWEST_M) / 7500)
    for i in range(len(code_m)):
        slant = 1.001 / math.sqrt(0.002001 + math.sin(elevation_rad[i]) ** 2)  # Black and Eisner (1984)
        left_m = code_m[i] - zenith_m * slant if elevation_rad[i] >= place.mask_rad else math.nan
        noise_m2, delay_m = (0.4 * slant) ** 2 + codes.reflection_m2[i], model_m[i] * codes.dispersion[i]
        one.code_m[i], one.variance_m2[i] = left_m - delay_m, 1 + noise_m2 + (0.4 * delay_m) ** 2 + orbit_m2[i]
        two.code_m[i] = left_m - codes.ionosphere_m[i] * codes.dispersion[i]
        two.variance_m2[i] = 1 + 4 * noise_m2 + orbit_m2[i]
        difference_m[i] = two.code_m[i] - one.code_m[i]
    departure = departure_m(satellite, difference_m, codes.reflection_m2)
    return _Reduced(one, two, departure, azimuth_rad, elevation_rad)


@kernel
def dilution(azimuth_rad: Floats, elevation_rad: Floats) -> tuple[float, float]:
    """Return PDOP and HDOP with one clock, or NaN if the geometry is degenerate."""
    normal, row = np.zeros((4, 4)), np.ones(4)
    for i in range(len(azimuth_rad)):
        level = math.cos(elevation_rad[i])
        row[0], row[1] = level * math.sin(azimuth_rad[i]), level * math.cos(azimuth_rad[i])
        row[2] = math.sin(elevation_rad[i])
        for j in range(4):
            for k in range(j + 1):
                normal[j, k] += row[j] * row[k]
    if not cholesky_in_place(normal):
        return math.nan, math.nan
    cofactor = inverse_factored(normal)
    return math.sqrt(cofactor[0, 0] + cofactor[1, 1] + cofactor[2, 2]), math.sqrt(cofactor[0, 0] + cofactor[1, 1])
