"""What a base, precise products and a network have in common: all that the rover knows of them."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.events import Events
from ppprtk.gnss.time import GpsTime
from ppprtk.observations.prefit import PrefitResiduals
from ppprtk.orbits.states import Orbits
from ppprtk.solution import Mode, Reason


class AtmosphereSigmas(NamedTuple):
    """σ of the atmosphere that differential corrections miss, at the zenith: for all satellites, or for each."""

    slow_m: Floats | float  # the ionosphere that lasts an hour
    waves_m: Floats | float  # travelling ionospheric disturbances (TIDs), which swing within minutes
    residual_m: Floats | float  # turbulence of the troposphere
    zwd_m: float


class StaleSigmas(NamedTuple):
    """σ of what late corrections miss, for each satellite of the view, where a source knows better than their age."""

    range_m: Floats
    ionosphere_m: Floats  # slant, on L1
    tau_s: float  # the correlation time of both


class IonosphereActivity(NamedTuple):
    """σ of the vertical delay's difference between two near places, for each kilometre between them."""

    gradient_mm_per_km: float  # the part that lasts an hour
    tid_mm_per_km: float  # travelling disturbances


@dataclass(slots=True)
class Reference:
    """The atmosphere that differential corrections bring with them, and how far the rover's may differ from it."""

    ionosphere_km: float  # the length of a baseline on which the ionosphere would be as uncertain
    troposphere_km: float  # likewise
    height_difference_m: float
    shell_difference: Floats  # for each satellite of the view: its obliquity factor at the rover less at the reference
    zhd_m: float  # the zenith delays at the rover that agree with the corrections
    zwd_m: float
    measured: AtmosphereSigmas | None = None  # where the source knows better than the distances can tell
    activity: IonosphereActivity | None = None  # what the source has seen of the ionosphere lately
    virtual: bool = False  # a VRS near the rover: the lengths stand for its network's interpolation error


class KnownDistance(NamedTuple):
    """How far the rover's antenna is from a point, such as another antenna on the same vehicle."""

    from_m: Floats  # ECEF
    length_m: float
    sigma_m: float


@dataclass(slots=True)
class Corrections:
    """The corrections of one epoch. Subtracted, they leave the rover's position, clock, atmosphere and ambiguities."""

    time: GpsTime  # when they were valid: the epoch's own time if they do not age
    # One for each signal to use.
    rows: Ints  # of the view; at most one for each carrier of a satellite
    code_m: Floats  # to subtract from the view's; NaN if the code cannot be used
    phase_m: Floats  # likewise
    group: Ints  # not negative. Rows of one group have one carrier and share the receivers' biases
    integer: Bools  # differences of ambiguities within a group are whole
    unbroken_since_s: Floats  # GPS seconds: the phase correction has had no jump since `time` was this
    quartered: bool = False  # the phases of one carrier's groups lie whole quarters of a cycle apart
    datum: int = 0  # names the reference; when it changes the rover starts cold, with an alert
    phase_walk_m2_s: Floats | float = 0.0  # how fast a bias that nothing corrects drifts
    noise_share: float = 0.0  # the variance of the corrections' noise and multipath, over that of one receiver
    range_variance_m2: Floats | float = 0.0  # for each satellite of the view: slow errors of orbit and clock
    reference: Reference | None = None  # None where the rover estimates the whole atmosphere
    ionosphere_m: Floats | None = None  # without a reference: a model's slant delay for each satellite of the view
    attenuation_db: Floats | None = None  # for each signal: how far a base's C/N0 lies under its usual level
    age_s: Floats | None = None  # for each satellite of the view, where they differ; `time` is then the oldest's
    stale: StaleSigmas | None = None
    distance: KnownDistance | None = None  # weighs the integer candidates, and checks the fix


class CorrectionSource(Protocol):
    """Where a rover's corrections come from: a base, products or a network. Several rovers may share a source."""

    @property
    def mode(self) -> Mode:
        """The positioning mode that these corrections serve."""
        ...

    @property
    def orbits(self) -> Orbits:
        """The orbits and clocks that the corrections refer to."""
        ...

    def correct(self, view: PrefitResiduals, memory: dict[int, float], events: Events) -> Corrections | Reason:
        """Return the corrections for the signals in a rover's `view`, or why there are none.

        It may be called twice for one epoch.

        `memory` belongs to the rover, and is reset and checkpointed with its filter: it is for what a source
        must carry from epoch to epoch for each rover, such as whole turns of phase wind-up.
        """
        ...
