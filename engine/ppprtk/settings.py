"""The engine's settings. Each class is one table of the configuration file."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

AtmosphereModel = Literal["auto", "float", "fixed", "weighted", "bounded"]


class Table(BaseModel):
    """A table of settings, which is frozen and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class IonosphereSettings(Table):
    """How the ionosphere is modelled and bounded."""

    model: AtmosphereModel = Field("auto", description="How the slant ionosphere is estimated.")
    bound_mm_per_km: float = Field(1.9, gt=0, le=1000, description="`bounded`: the slope a of the bound aL + b.")
    bound_offset_mm: float = Field(0.0, ge=0, le=1e5, description="`bounded`: the offset b of the bound aL + b.")
    sigma_mm_per_km: float = Field(1.08, gt=0, le=1000, description="`weighted`: σ of the pseudo-observations.")
    feedback: bool = Field(False, description="`bounded`: put the bounded estimate back into the filter's state.")


class TroposphereSettings(Table):
    """How the troposphere is modelled and bounded."""

    model: AtmosphereModel = Field("auto", description="How the zenith wet delay (ZWD) is estimated.")
    zwd_bounds_m: tuple[float, float] | None = Field(
        None, description="Least and greatest ZWD. Default: from a forecast, a weather sensor or the climate."
    )
    zwd_m: float | None = Field(None, ge=0, le=1, description="The expected ZWD. Default: as for the bounds.")
    zwd_sigma_m: float | None = Field(
        None, gt=0, le=1, description="σ of the expected ZWD. Default: as for the bounds."
    )
    mapping: Literal["gmf", "niell", "ifadis"] = Field("gmf", description="The mapping function.")
    gradients: bool | None = Field(None, description="Estimate north and east gradients. Default: in PPP only.")
    gradient_bound_m: float | None = Field(None, gt=0, le=0.1, description="A bound on each gradient.")
    feedback: bool = Field(False, description="`bounded`: put the bounded estimate back into the filter's state.")

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.zwd_bounds_m is not None and not 0 <= self.zwd_bounds_m[0] <= self.zwd_bounds_m[1] <= 1:
            raise ValueError("zwd_bounds_m must be [least, greatest], between 0 and 1 m")
        return self


def _satellites_named(names: str) -> list[int]:
    if not names:
        return []
    from ppprtk.gnss.satellites import parse_satellite  # which loads numpy: the command line starts without it

    try:
        found = [parse_satellite(name) for name in names.replace(",", " ").split()]
    except ValueError:
        raise ValueError("name satellites as RINEX does, as in G07 C14") from None
    return [satellite for satellite in found if satellite is not None]


class FilterSettings(Table):
    """How the rover may move, and which observations and corrections it uses."""

    motion: Literal["kinematic", "static", "velocity"] = Field(
        "kinematic", description="How the rover may move: freely, not at all, or at a nearly constant velocity."
    )
    acceleration_m_s2: float = Field(2.0, gt=0, le=1000, description="`velocity`: σ of its change in one second.")
    elevation_mask_deg: float = Field(10.0, ge=0, le=60, description="Lower satellites are left out.")
    systems: str = Field("GECJR", description="Any of `G` GPS, `E` Galileo, `C` BeiDou, `J` QZSS and `R` GLONASS.")
    interpolation: Literal["kriging", "inverse_distance"] = Field(
        "kriging", description="How a network's atmosphere is carried to the rover."
    )
    max_correction_age_s: float = Field(120.0, ge=0, le=3600, description="With older corrections the rover is single.")
    cn0_mask_dbhz: float = Field(0.0, ge=0, le=60, description="Signals of the rover with a lower C/N0 are left out.")
    exclude: str = Field("", max_length=2000, description="Satellites to leave out, as in `G07 C14`.")
    virtual_base: bool | None = Field(
        None, description="Whether the base is a virtual reference station (VRS). Default: as its stream or file says."
    )
    every_epoch: bool = Field(
        False, description="Run the whole filter on every epoch, and carry no position by the change of the phases."
    )

    @property
    def excluded(self) -> list[int]:
        """The ids of the satellites that `exclude` names."""
        return _satellites_named(self.exclude)

    @field_validator("exclude")
    @classmethod
    def _check_exclude(cls, names: str) -> str:
        _satellites_named(names)
        return names

    @field_validator("systems")
    @classmethod
    def _check_systems(cls, letters: str) -> str:
        if not letters or set(letters) - set("GECJR"):
            raise ValueError("join letters, as in GE: G is GPS, E Galileo, C BeiDou, J QZSS and R GLONASS")
        return letters


class AmbiguitySettings(Table):
    """How integer ambiguities are searched for and accepted."""

    fix: bool = Field(True, description="Search for integers. If false, the solution stays float.")
    partial: bool = Field(True, description="Fix a subset where the whole set fails its tests.")
    ratio: float = Field(1.2, ge=1, le=100, description="Least ratio of any rival's cost to the best.")
    difference: float = Field(10.0, ge=0, le=100, description="Least difference in cost to all rivals taken together.")
    success_rate: float = Field(0.0, ge=0, lt=1, description="Least bootstrapped success rate.")
    node_budget: int = Field(50_000, ge=100, le=10**8, description="A search that needs more nodes is no fix.")


class IntegritySettings(Table):
    """What the protection levels allow for."""

    risk: float = Field(1e-5, ge=1e-9, le=0.1, description="The chance that an error passes a protection level.")
    unmodelled_delay_m: float = Field(
        0.005, ge=0, le=10, description="A delay that no model has, at the zenith; it may differ in eight directions."
    )


class Settings(Table):
    """All settings of the engine, by table."""

    ionosphere: IonosphereSettings = IonosphereSettings()
    troposphere: TroposphereSettings = TroposphereSettings()
    filter: FilterSettings = FilterSettings()
    ambiguity: AmbiguitySettings = AmbiguitySettings()
    integrity: IntegritySettings = IntegritySettings()
