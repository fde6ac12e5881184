"""Noise and slow errors of the signals. Every process is written in seconds, so it holds at any rate."""

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.estimation.state import Kind, Process
from ppprtk.gnss.satellites import System
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.terms import Effect, Term
from ppprtk.positioning.tune import T

_AMBIGUITY_SIGMA_CYCLES = 500.0
_GLONASS_CODE_BIAS_M = 2.0  # receivers delay each channel differently
_STALE_S = 0.05


def white_variance_m2(signals: Signals) -> Floats:
    """For each code, then each phase."""
    scale = (1 + signals.corrections.noise_share) * signals.slant[signals.index] ** 2
    return np.concatenate((T.code**2 * scale, T.phase**2 * scale))


def error_terms(signals: Signals) -> list[Term]:
    corrections, slant = signals.corrections, signals.slant
    scale = (1 + corrections.noise_share) ** 0.5 * slant[signals.index]
    glonass = signals.satellite[signals.index] >= 100 * System.GLONASS
    if corrections.reference is None:
        residual_m, tau_s = T.pres, T.pres_tau
    else:
        residual_m, tau_s = (T.res0**2 + T.res_km**2 * corrections.reference.troposphere_km) ** 0.5, T.res_tau
    orbit_m2 = corrections.range_variance_m2
    orbit_m2 = orbit_m2[signals.viewed] if isinstance(orbit_m2, np.ndarray) else orbit_m2
    terms = [
        Term(
            Kind.RESIDUAL,
            Effect.RANGE,
            Process(Kind.RESIDUAL.keys(signals.satellite), residual_m**2 + orbit_m2 / slant**2, tau_s),
            slant,
        ),
        Term(
            Kind.CODE_BIAS,
            Effect.CODE,
            Process(Kind.CODE_BIAS.keys(signals.member), T.codeb**2, T.codeb_tau),
            np.where(glonass, _GLONASS_CODE_BIAS_M / T.codeb, scale),
        ),
        Term(
            Kind.PHASE_BIAS,
            Effect.PHASE,
            Process(Kind.PHASE_BIAS.keys(signals.member), T.phaseb**2, T.phaseb_tau),
            scale,
        ),
        Term(
            Kind.AMBIGUITY,
            Effect.PHASE,
            Process(
                Kind.AMBIGUITY.keys(signals.member),
                _AMBIGUITY_SIGMA_CYCLES**2,
                walk_per_s=corrections.phase_walk_m2_s / signals.wavelength_m**2,
            ),
            signals.wavelength_m,
        ),
    ]
    if signals.age_s > _STALE_S:
        # Old corrections miss what each satellite's clock and ionosphere have done since: a rate, times the age.
        clock = Process(Kind.STALE_RANGE.keys(signals.satellite), 0.0004**2, 30.0)
        ionosphere = Process(Kind.STALE_IONOSPHERE.keys(signals.satellite), 0.0006**2, 600.0)
        terms.append(Term(Kind.STALE_RANGE, Effect.RANGE, clock, np.full(len(slant), signals.age_s)))
        terms.append(Term(Kind.STALE_IONOSPHERE, Effect.IONOSPHERE, ionosphere, signals.age_s * signals.shell**2))
    return terms
