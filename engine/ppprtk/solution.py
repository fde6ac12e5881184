"""What the rover says about one epoch."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum, auto

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.events import Alert
from ppprtk.gnss.time import GpsTime


class Mode(StrEnum):
    """The positioning method, which follows from the source of corrections."""

    SPP = "spp"
    RTK = "rtk"
    PPP = "ppp"
    PPP_RTK = "ppp-rtk"


class Status(StrEnum):
    """The quality of a position: none, from pseudoranges alone, with float ambiguities, or with fixed ones."""

    NONE = "none"
    SINGLE = "single"
    FLOAT = "float"
    FIXED = "fixed"


class Reason(StrEnum):
    """Why a solution is not fixed."""

    EPOCH_OUT_OF_ORDER = "epoch_out_of_order"
    INTERNAL_ERROR = "internal_error"
    NO_EPHEMERIDES = "no_ephemerides"
    TOO_FEW_SATELLITES = "too_few_satellites"
    INCONSISTENT_CODES = "inconsistent_codes"
    SINGLE_POINT_MODE = "single_point_mode"
    NO_CORRECTIONS = "no_corrections"
    CORRECTIONS_TOO_OLD = "corrections_too_old"
    BAD_BASE_POSITION = "bad_base_position"
    TOO_FEW_CORRECTED = "too_few_corrected_satellites"
    NO_PHASE_BIASES = "no_phase_biases"
    FIXING_OFF = "fixing_off"
    TOO_FEW_AMBIGUITIES = "too_few_ambiguities"
    AMBIGUOUS = "integers_ambiguous"
    POOR_FIT = "integers_fit_poorly"
    SEARCH_BUDGET = "search_budget"
    WEAK_GEOMETRY = "weak_geometry"
    WRONG_LENGTH = "wrong_length"
    PASSES_DISAGREE = "passes_disagree"


@dataclass(slots=True)
class AmbiguityReport:
    """How many ambiguities were fixed and of how many, with the ratio test and the bootstrapped success rate."""

    fixed: int = 0
    total: int = 0
    ratio: float | None = None
    success_rate: float | None = None


@dataclass(frozen=True, slots=True)
class BoundsReport:
    """The terms whose bounds bind or were widened, by name, such as 'zwd' and 'iono:G12'."""

    active: tuple[str, ...] = ()
    widened: tuple[str, ...] = ()
    dropped: bool = False


@dataclass(slots=True)
class Sky:
    """The satellites in the solution."""

    satellite: Ints
    azimuth_rad: Floats
    elevation_rad: Floats
    fixed: Bools


@dataclass(slots=True)
class Atmosphere:
    """The estimated troposphere and ionosphere at the rover."""

    zwd_m: float
    zwd_sigma_m: float
    zwd_bounds_m: tuple[float, float] | None
    zwd_source: str  # where the prior and the bounds came from
    zhd_m: float
    gradients_m: tuple[float, float] | None  # north, east
    # Slant delay on L1 for each satellite of the sky, less that of the highest satellite of its system.
    # With a base or a network it is also less the delay there: a double difference.
    ionosphere_m: Floats
    ionosphere_bound_m: Floats  # infinite where there is none
    ionosphere_mm_per_km: float | None  # the learned activity


class SignalUse(IntEnum):
    """How a signal was used, or why it was not. docs/pages.md explains each."""

    FIXED = auto()
    USED = auto()
    NEW_AMBIGUITY = auto()
    CODE_ONLY = auto()
    HALF_CYCLE = auto()
    WEAK_SIGNAL = auto()
    CODE_OUTLIER = auto()
    SPARE = auto()
    NO_CORRECTION = auto()
    BELOW_MASK = auto()
    NO_ORBIT = auto()
    EXCLUDED = auto()
    UNSOLVED = auto()


@dataclass(slots=True)
class Signals:
    """Every signal that the receiver tracked in an epoch."""

    satellite: Ints
    signal: Ints
    cn0_dbhz: Floats  # NaN where the receiver gives none
    use: Ints  # of `SignalUse`


@dataclass(slots=True)
class Baseline:
    """The vector from a moving base's marker to the rover's, in east, north and up at the base."""

    enu_m: Floats
    covariance_enu_m2: Floats


@dataclass(slots=True)
class Solution:
    """The position of one epoch, with its quality, its protection levels and what else was estimated."""

    time: GpsTime  # the instant of measurement; the receiver's tag if that is within a millisecond of it
    mode: Mode
    status: Status
    reason: Reason | None = None
    position_m: Floats | None = None  # the marker, ECEF
    covariance_enu_m2: Floats | None = None
    velocity_enu_m_s: Floats | None = None
    hpl_m: float | None = None
    vpl_m: float | None = None
    sky: Sky | None = None
    pdop: float | None = None
    hdop: float | None = None
    correction_age_s: float | None = None
    ambiguities: AmbiguityReport = field(default_factory=AmbiguityReport)
    bounds: BoundsReport = field(default_factory=BoundsReport)
    atmosphere: Atmosphere | None = None
    alerts: tuple[Alert, ...] = ()
    signals: Signals | None = None
    baseline: Baseline | None = None  # with a moving base
    carried: bool = False  # from the filter's last epoch, by the change of the phases
