"""Noise and slow errors of the signals. Every process is written in seconds, so it holds at any rate.

Each σ is one receiver's at the zenith, and grows with 1 / sin(elevation).
"""

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.corrections.source import Spread
from ppprtk.estimation.state import Kind, Process
from ppprtk.gnss.satellites import System, systems_of
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.terms import Effect, Scale, Term

CODE_NOISE_M, PHASE_NOISE_M = 0.14, 0.0007
_CODE_MULTIPATH_M, _CODE_MULTIPATH_S = 0.15, 300.0
_PHASE_MULTIPATH_M, _PHASE_MULTIPATH_S = 0.0012, 200.0
_FLUTTER_M, _FLUTTER_S = 0.001, 4.0  # a moving antenna passes through reflections within seconds
_AMBIGUITY_CYCLES = 500.0
# Each receiver distorts each satellite's code in its own way, which published biases cannot know. By system:
_CODE_OFFSET_M, _CODE_OFFSET_S = np.array([0.12, 0.05, 0.35, 0.2, 2.0]), 7200.0
_STALE_S = 0.05
_CLOCK_WALK_M = np.array([0.003, 0.0012, 0.0015, 0.0015, 0.005])  # in the first second, by system


def white_variance_m2(signals: Signals, factors: Floats) -> Floats:
    """For each code, then each phase."""
    scale = (1 + signals.corrections.noise_share) * signals.slant[signals.index] ** 2
    code_m2, phase_m2 = CODE_NOISE_M**2 * factors[Scale.CODE_NOISE], PHASE_NOISE_M**2 * factors[Scale.PHASE_NOISE]
    return np.concatenate((code_m2 * scale, phase_m2 * scale))


def signal_terms(signals: Signals, elapsed_s: float) -> list[Term]:
    corrections, member = signals.corrections, signals.member
    scale = (1 + corrections.noise_share) ** 0.5 * signals.slant[signals.index]
    code = Process(Kind.CODE_BIAS.keys(member), _CODE_MULTIPATH_M**2, _CODE_MULTIPATH_S)
    phase = Process(Kind.PHASE_BIAS.keys(member), _PHASE_MULTIPATH_M**2, _PHASE_MULTIPATH_S)
    drift = corrections.phase_walk_m2_s / signals.wavelength_m**2
    ambiguity = Process(Kind.AMBIGUITY.keys(member), _AMBIGUITY_CYCLES**2, walk_per_s=drift)
    terms = [
        Term(Kind.CODE_BIAS, Effect.CODE, code, scale, Scale.CODE_MULTIPATH),
        Term(Kind.PHASE_BIAS, Effect.PHASE, phase, scale, Scale.PHASE_MULTIPATH),
        Term(Kind.AMBIGUITY, Effect.PHASE, ambiguity, signals.wavelength_m),
    ]
    if elapsed_s < 3 * _FLUTTER_S:  # over longer steps it is white noise
        flutter = Process(Kind.PHASE_FLUTTER.keys(member), _FLUTTER_M**2, _FLUTTER_S)
        terms.append(Term(Kind.PHASE_FLUTTER, Effect.PHASE, flutter, scale, Scale.PHASE_FLUTTER))
    # Between two receivers the offsets cancel well enough, but for those of GLONASS's channels.
    if corrections.reference is None or signals.satellite[-1] >= 100 * System.GLONASS:
        system = systems_of(signals.satellite[signals.index])
        own = ((system == System.GLONASS) | (corrections.reference is None)).nonzero()[0]
        pattern = np.zeros((len(member), len(own)))
        pattern[own, np.arange(len(own))] = _CODE_OFFSET_M[system[own]]
        terms.append(
            Term(
                Kind.CODE_OFFSET, Effect.CODE, Process(Kind.CODE_OFFSET.keys(member[own]), 1.0, _CODE_OFFSET_S), pattern
            )
        )
    return terms


def satellite_terms(signals: Signals, spread: Spread | None, zwd_m: float) -> list[Term]:
    """What the troposphere's model, the orbits and the clocks miss."""
    slant, satellite = signals.slant, signals.satellite
    residual_m, tau_s = (0.002 + 0.018 * zwd_m, 900.0) if spread is None else (spread.residual_m, 400.0)
    variance_m2 = (
        signals.of_satellites(residual_m) ** 2 + signals.of_satellites(signals.corrections.range_variance_m2) / slant**2
    )
    terms = [
        Term(
            Kind.RESIDUAL,
            Effect.RANGE,
            Process(Kind.RESIDUAL.keys(satellite), variance_m2, tau_s),
            slant,
            Scale.RESIDUAL,
        )
    ]
    if signals.age_s > _STALE_S:
        # Old corrections miss what has happened since: each satellite's clock has walked, and its ionosphere drifted.
        clock = Process(Kind.STALE_RANGE.keys(satellite), 1.0, max(signals.age_s, 1.0))
        ionosphere = Process(Kind.STALE_IONOSPHERE.keys(satellite), 0.0006**2, 600.0)
        walked_m = _CLOCK_WALK_M[systems_of(satellite)] * signals.age_s**0.5
        terms.append(Term(Kind.STALE_RANGE, Effect.RANGE, clock, walked_m, Scale.STALE_CLOCK))
        terms.append(Term(Kind.STALE_IONOSPHERE, Effect.IONOSPHERE, ionosphere, signals.age_s * signals.shell**2))
    return terms
