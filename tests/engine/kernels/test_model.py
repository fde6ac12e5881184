"""The terms of the observation model, and what the filter makes of an epoch under them."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ppprtk.estimation.fault_tests import FaultTests, allow_pattern, allow_row, owner_tests
from ppprtk.estimation.priors import rescale_priors
from ppprtk.estimation.state import MEAN, OWN_FACTOR, PERIOD, PRIOR, TAU, VARIANCE, WALK, Kind, Process, State
from ppprtk.events import Events
from ppprtk.models.mapping import gradient_factor, mapping_at
from ppprtk.positioning.filter import arcs, screening, variance_components
from ppprtk.positioning.filter.float_filter import FloatFilter, Priors, _observed_m
from ppprtk.positioning.filter.signal_noise import SignalNoise
from ppprtk.positioning.integrity import DIRECTIONS, fault_patterns_m
from ppprtk.positioning.model.design import Effect, VarianceComponent, add_shared_partials, add_states, empty_model
from ppprtk.positioning.model.observations import SignalQuality
from ppprtk.settings import Settings
from tests.engine.kernels.stages import VERTICAL, obliquity, stages

INFINITE = np.inf


def floating_of(whole=False, **tables):
    """A second epoch, 2 s after the first and with corrections as old. With `whole` they bring no atmosphere."""
    at, kalman = stages(), FloatFilter(Settings(**tables))
    reference = None if whole else at.corrections.reference
    corrections = replace(at.corrections, reference=reference, phase_walk_m2_s=1e-7)
    none = np.zeros(len(at.signals.index))
    quality = SignalQuality(none, none, none, none, none + np.nan, none > 0)
    for age_s in 0.0, 2.0:
        signals = replace(
            at.signals, time=at.signals.time + age_s, age_s=age_s, corrections=corrections, quality=quality
        )
        floating = kalman.update(signals, Priors(at.zenith, VERTICAL, None), Events())
    return floating


def check(floating, kind, effect, pattern, ids, variance, tau_s, mean=0.0, walk=0.0, period_s=0.0, scale=-1):
    """`pattern` has a row for each satellite, or for each signal, and a column for each state."""
    model, index, dispersion = floating.model, floating.observations.index, floating.observations.dispersion[:, None]
    columns, width = model.columns(kind), len(floating.state.mean)
    if effect in (Effect.CODE, Effect.PHASE):
        design = np.vstack((pattern * (effect == Effect.CODE), pattern * (effect == Effect.PHASE)))
    else:
        sign = (1, 1) if effect == Effect.RANGE else (dispersion, -dispersion)
        design = np.vstack([each * pattern[index] for each in sign])
    assert_allclose(model.design.dense(width)[:, columns], design, atol=1e-15)
    assert_allclose(model.ionosphere.dense(width)[:, columns], pattern if effect == Effect.IONOSPHERE else 0)
    assert_array_equal(floating.state.keys[columns], kind.keys(np.array(ids)))
    for row, values in {MEAN: mean, VARIANCE: variance, TAU: tau_s, WALK: walk, PERIOD: period_s}.items():
        assert_allclose(model.dynamics[row, columns], values)
    assert model.terms[kind, 2] == scale


def with_rates(pattern):
    return np.kron(pattern, [1, 0])


def paired(ids):
    return np.add.outer(2 * np.array(ids), [0, 1]).ravel()


@pytest.mark.parametrize("motion", ["kinematic", "static", "velocity"])
def test_the_position_and_the_troposphere(motion):
    floating, at = floating_of(filter={"motion": motion}, troposphere={"gradients": True}), stages()
    signals, site, reference = floating.observations, at.site, at.corrections.reference
    dry, wet = mapping_at("gmf", site.lat_rad, site.lon_rad, site.height_m, signals.time).factors(signals.elevation_rad)
    geometry = -signals.direction - np.outer((reference.zhd_m * dry + reference.zwd_m * wet) / 8400, site.axes[2])
    if motion == "velocity":
        moving = (with_rates(site.position_m), at.settings.filter.acceleration_m_s2**2, INFINITE)
        check(floating, Kind.POSITION, Effect.RANGE, with_rates(geometry), range(6), 1e4, INFINITE, *moving)
    else:
        tau_s = INFINITE if motion == "static" else 0.0
        check(floating, Kind.POSITION, Effect.RANGE, geometry, (0, 2, 4), 1e4, tau_s, site.position_m)
    check(floating, Kind.ZWD, Effect.RANGE, wet[:, None], [0], floating.sigmas.zwd_m**2, 14_400)
    tilts = (gradient_factor(signals.elevation_rad) * [np.cos(signals.azimuth_rad), np.sin(signals.azimuth_rad)]).T
    check(floating, Kind.GRADIENT, Effect.RANGE, tilts, [0, 1], (0.0005 + 0.003 * at.zenith.zwd_m) ** 2, 14_400)


def test_the_ionosphere_between_two_receivers():
    floating, effect = floating_of(), Effect.IONOSPHERE
    signals, sigmas = floating.observations, floating.sigmas
    lever, satellite = obliquity(signals.elevation_rad) ** 1.2, signals.satellite
    check(
        floating,
        Kind.IONOSPHERE,
        effect,
        np.diag(lever * sigmas.slow_m),
        satellite,
        1,
        4000,
        scale=VarianceComponent.IONOSPHERE,
    )
    waves = with_rates(np.diag(lever * sigmas.waves_m))
    check(floating, Kind.TID, effect, waves, paired(satellite), 1, 400, period_s=1200, scale=VarianceComponent.TID)
    horizons = signals.corrections.reference.shell_difference[signals.viewed]
    shared = (np.column_stack((horizons, 0.72 * lever * sigmas.slow_m)), [0, 1], [1.6**2 + 0.5**2, 1], 7200, [4, 0])
    check(floating, Kind.IONOSPHERE_SHARED, effect, *shared, scale=VarianceComponent.IONOSPHERE)


def test_the_whole_ionosphere():
    floating, effect = floating_of(whole=True), Effect.IONOSPHERE
    signals = floating.observations
    factor, satellite = obliquity(signals.elevation_rad), signals.satellite
    check(floating, Kind.IONOSPHERE, effect, np.eye(len(factor)), satellite, 9, INFINITE, walk=0.0005**2)
    waves = (with_rates(np.diag(factor)), paired(satellite), 0.15**2, 1500)
    check(floating, Kind.TID, effect, *waves, period_s=4000, scale=VarianceComponent.TID)
    reach = factor**2 * np.cos(signals.elevation_rad) / 2
    shared = np.column_stack((factor, reach * np.cos(signals.azimuth_rad), reach * np.sin(signals.azimuth_rad)))
    variance = (4.5 * np.array([0.5, 0.15, 0.15])) ** 2
    check(floating, Kind.IONOSPHERE_SHARED, effect, shared, range(3), variance, 14_400, [4, 0, 0])


@pytest.mark.parametrize("whole", [False, True])
def test_the_papers_weighted_ionosphere_is_white(whole):
    floating = floating_of(whole, ionosphere={"model": "weighted"})
    signals, km = floating.observations, stages().corrections.reference.ionosphere_km
    prior = (25, 0, 4 * obliquity(signals.elevation_rad)) if whole else ((1.08e-3 * km) ** 2, 0)
    check(floating, Kind.IONOSPHERE, Effect.IONOSPHERE, np.eye(len(signals.satellite)), signals.satellite, *prior)


def test_what_each_satellite_has_of_its_own():
    floating = floating_of()
    signals = floating.observations
    satellite, sine = signals.satellite, np.sin(signals.elevation_rad)
    variance = floating.sigmas.residual_m**2 + signals.corrections.range_variance_m2[signals.viewed] * sine**2
    check(
        floating,
        Kind.RESIDUAL,
        Effect.RANGE,
        np.diag(1 / sine),
        satellite,
        variance,
        400,
        scale=VarianceComponent.RESIDUAL,
    )
    walked_m = np.diag(np.array([3, 1.2, 1.5, 1.5, 5])[satellite // 100] / 1000 * 2**0.5)
    check(floating, Kind.STALE_RANGE, Effect.RANGE, walked_m, satellite, 1, 2, scale=VarianceComponent.STALE_CLOCK)
    check(
        floating, Kind.STALE_IONOSPHERE, Effect.IONOSPHERE, np.diag(2 * signals.obliquity**2), satellite, 0.0006**2, 600
    )


def test_what_each_signal_has_of_its_own():
    floating = floating_of(whole=True)
    signals = floating.observations
    ids, sine = signals.satellite_carrier, np.sin(signals.elevation_rad[signals.index])
    scale = np.diag(2**0.5 / sine)
    check(floating, Kind.CODE_MULTIPATH, Effect.CODE, scale, ids, 0.15**2, 300, scale=VarianceComponent.CODE_MULTIPATH)
    check(
        floating,
        Kind.PHASE_MULTIPATH,
        Effect.PHASE,
        scale,
        ids,
        0.0012**2,
        200,
        scale=VarianceComponent.PHASE_MULTIPATH,
    )
    check(floating, Kind.FAST_MULTIPATH, Effect.PHASE, scale, ids, 0.0014**2 * sine / 2, 4)
    cycles = (np.diag(signals.wavelength_m), ids, 500**2, INFINITE)
    check(floating, Kind.AMBIGUITY, Effect.PHASE, *cycles, walk=1e-7 / signals.wavelength_m**2)
    offsets_m = np.diag(np.array([0.12, 0.05, 0.35, 0.2, 2])[signals.satellite[signals.index] // 100])
    check(floating, Kind.CODE_OFFSET, Effect.CODE, offsets_m, ids, 1, 7200)


def test_a_signals_noise_grows_with_its_attenuation_and_the_speed_shortens_its_multipath():
    signals = floating_of().observations
    count, slant = len(signals.index), signals.slant[signals.index]
    attenuation_db = np.linspace(0, 15, count)
    signals = replace(signals, phase_m=np.zeros(count), quality=signals.quality._replace(attenuation_db=attenuation_db))
    noise = SignalNoise().predict(signals, 2.0, 3.0, np.ones(len(VarianceComponent)))
    weakened, parked_m2 = 10 ** (attenuation_db / 10) - 1, 0.0014**2 * slant
    shadow_m2 = (0.1 * weakened * signals.wavelength_m / (2 * np.pi)) ** 2
    assert_allclose(noise.white_m2[:count], 2 * (0.14 * slant) ** 2 + 5 * (0.3 * weakened) ** 2)
    assert_allclose(noise.white_m2[count:], 2 * (0.0007 * slant) ** 2)
    assert_allclose(noise.fast_m2, parked_m2 + shadow_m2)
    assert_allclose(1 / noise.fast_s, 3 + 1 / (4 + 20 * shadow_m2 / (parked_m2 + shadow_m2)))


def test_a_term_that_has_no_room_is_refused():
    model = empty_model(1, np.zeros(1, int), np.ones(1))
    with pytest.raises(IndexError, match="no room"):
        add_states(model, Kind.ZWD, np.arange(len(model.keys) + 1), 1.0, 1.0)
    for _ in range(model.design.values.shape[1]):
        add_shared_partials(model, Effect.RANGE, 0, np.ones(1))
    with pytest.raises(IndexError, match="no room"):
        add_shared_partials(model, Effect.RANGE, 0, np.ones(1))


def test_observations_lose_what_is_known_and_their_median_code_is_the_clock():
    code_m, phase_m, index = np.array([5.0, np.nan, 9.0, 7.0]), np.arange(4.0), np.array([0, 0, 1, 1])
    observed_m, clock_m = _observed_m(code_m, phase_m, np.array([1.0, 3.0]), index)
    assert_array_equal([*observed_m, clock_m], [4, np.nan, 6, 4, -1, 0, -1, 0, 7])


def test_an_arc_breaks_with_a_new_state_a_new_group_or_a_slip_at_either_end():
    table, each = np.tile([7.0, 100.0, 99.0], (6, 1)), np.arange(6)
    origin, group, phase_m = np.where(each == 1, -1, each), 7 + (each == 2), np.where(each == 5, np.nan, 0)
    since_s = (100.0 + (each == 3), 99.0 + (each == 4))
    broken = arcs._renew(
        table, each, origin, arcs._Tracking(group, phase_m, each * np.nan, 130.0, 129.0, *since_s, 30.0)
    )
    assert broken.tolist() == [False, True, True, True, True, False]
    assert table[[2, 5]].tolist() == [[8, 130, 129], [7, 100, 99]]


def test_a_phase_that_was_missing_has_broken_unless_its_lock_time_covers_the_gap():
    table, each, zeros = np.array([[7.0, used_s, used_s] for used_s in (99, 97, 97, 97)]), np.arange(4), np.zeros(4)
    now = arcs._Tracking(each * 0 + 7, zeros, np.array([np.nan, np.nan, 2.0, 60.0]), 100.0, 100.0, zeros, zeros, 1.0)
    assert arcs._renew(table, each, each, now).tolist() == [False, True, True, False]


def test_innovations_lose_their_groups_medians_and_fresh_ambiguities_start_where_they_fit():
    floating = stages().floating
    state, model, signals, rng = (
        copy.deepcopy(floating.state),
        floating.model,
        floating.observations,
        np.random.default_rng(0),
    )
    count, design = len(signals.index), model.design.dense(len(state.mean))
    fresh, used, first = rng.random(count) < 0.2, rng.random(2 * count) < 0.9, model.columns(Kind.AMBIGUITY).start
    observed_m = design @ state.mean + rng.normal(size=2 * count)
    group = screening._groups(signals.corrections.group, signals.phase_group)
    problem = screening._Problem(
        model.design, observed_m, used, group, fresh, first, signals.wavelength_m, signals.index
    )
    innovation_m, (rows, kept, owner) = screening._innovations_m(
        state.mean, state.covariance, state.bias, state.dynamics, problem
    )
    testable = used & ~np.concatenate((0 * fresh > 0, fresh))

    assert not set(group[:count]) & set(group[count:])
    assert_array_equal(kept, testable[used])
    excess_m = observed_m - design @ state.mean
    clocks_m = [np.quantile([*excess_m[testable & (group == each)]] or [0], 0.5, method="higher") for each in group]
    clocks_m[count:] = [own or code for code, own in zip(clocks_m[:count], clocks_m[count:], strict=True)]
    assert_allclose(innovation_m, excess_m - clocks_m, atol=1e-7)
    assert not innovation_m[used & ~testable].any()
    assert (state.covariance.diagonal()[first : first + count] == 500**2).tolist() == (fresh & used[count:]).tolist()
    assert_array_equal(rows, used.nonzero()[0])
    assert_array_equal(owner, np.where(testable, np.concatenate((np.full(count, -1), signals.index)), -1)[used])


def test_each_satellite_is_tested_on_all_its_rows():
    tests = FaultTests.of(stages().floating.screened.innovations)
    weight, pull = tests
    owner = np.random.default_rng(0).integers(-1, 30, len(pull))
    owns = [owner == each for each in range(30)]
    statistics, sizes = owner_tests(tests, owner, 30)
    assert_allclose(
        statistics, [pull[own] @ np.linalg.solve(weight[own][:, own], pull[own]) for own in owns], atol=1e-6
    )
    assert sizes.tolist() == [own.sum() for own in owns]


def test_allowing_for_a_fault_is_adding_its_variance():
    rng = np.random.default_rng(0)
    root, innovation, pattern = rng.normal(size=(6, 9)), rng.normal(size=6), rng.normal(size=6)
    tests = FaultTests(np.linalg.inv(root @ root.T), np.linalg.solve(root @ root.T, innovation))
    allow_pattern(tests, pattern, 2.0)
    allow_row(tests, 4, 3.0)
    weight = np.linalg.inv(root @ root.T + 2 * np.outer(pattern, pattern) + np.diag([0, 0, 0, 0, 3, 0]))
    assert_allclose(tests.weight, weight)
    assert_allclose(tests.weighted, weight @ innovation)


def test_a_fault_is_linear_in_azimuth_between_its_directions_and_a_reflection_spares_the_phase():
    signals = stages().signals
    nodes_rad = np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    shares = np.array(
        [np.interp(signals.azimuth_rad, nodes_rad, each, period=2 * np.pi) for each in np.eye(DIRECTIONS)]
    )
    delays_m, reflections_m = (shares * signals.slant).T[signals.index], 7 * shares.T[signals.index]
    expected_m = np.block([[delays_m, reflections_m], [delays_m, 0 * reflections_m]])
    rays = (signals.index, signals.azimuth_rad, signals.slant)
    assert_allclose(fault_patterns_m(*rays, np.arange(1, len(expected_m)), 7.0), expected_m[1:], atol=1e-12)


def test_learned_factors_scale_their_terms_and_what_is_shared_only_upwards():
    model, variances = stages().floating.model, variance_components.VarianceEstimator()
    variances.applied = np.linspace(0.5, 4.5, len(VarianceComponent))
    keys, dynamics = variances.scaled(model)
    expected = model.dynamics[:, : len(keys)].copy()
    for kind in set(Kind) - {Kind.IONOSPHERE_SHARED}:
        expected[VARIANCE, model.columns(kind)] *= np.append(variances.applied, 1)[model.terms[kind, 2]]
    assert_array_equal(dynamics, expected)


def test_a_factor_is_the_mean_square_over_the_share_that_the_data_determined():
    floating, variances, k = stages().floating, variance_components.VarianceEstimator(), VarianceComponent.RESIDUAL
    state, model, own = copy.deepcopy(floating.state), floating.model, floating.model.columns(Kind.RESIDUAL)
    state.mean[own] = np.sqrt(model.dynamics[VARIANCE, own])
    shifts = np.array([state.mean / 3, state.covariance.diagonal() / 2])
    squares, shares = 4 / 9 * (own.stop - own.start), (1 - shifts[1, own] / state.dynamics[PRIOR, own]).sum()
    variances.evidence[:] = 1.0
    variances.learn(30.0, model, state, np.zeros_like(variances.evidence), shifts)
    total = np.exp(-30 / 1200) + 30 / 200 * np.array([squares, shares])
    assert_allclose(variances.evidence[:, k], total)
    assert variances.factors[k] == pytest.approx((4 * 0.75 + total[0]) / (4 + total[1]))


def test_one_state_that_is_far_out_pays_for_itself():
    floating, variances = stages().floating, variance_components.VarianceEstimator()
    state, model, own = copy.deepcopy(floating.state), floating.model, floating.model.columns(Kind.CODE_MULTIPATH)
    state.mean[own], before = 0.0, state.dynamics[PRIOR, own].copy()
    state.mean[own.start] = 5.0
    variances.learn(1.0, model, state, np.zeros_like(variances.evidence), None)
    grown = state.dynamics[PRIOR, own] / before
    assert grown[0] > 3
    assert grown[1:].max() <= 1


def test_a_rescaled_prior_gives_the_estimate_and_the_likelihood_of_a_filter_that_started_with_it():
    rng, variance, ratios = np.random.default_rng(1), np.array([1.0, 2.0, 3.0, 4.0]), np.array([9.0, 0.5])
    design, observed = rng.normal(size=(3, 4)), rng.normal(size=3)

    def posterior(prior):
        spread = design * prior @ design.T + np.eye(3)
        gain = (design * prior).T @ np.linalg.inv(spread)
        log_likelihood = -(observed @ np.linalg.solve(spread, observed) + np.linalg.slogdet(spread)[1]) / 2
        return gain @ observed, np.diag(prior) - gain @ design * prior, log_likelihood

    state = State(1)
    state.advance(np.inf, [Process(np.arange(4), variance)])
    state.mean, state.covariance, before = posterior(variance)
    log_ratio = rescale_priors(state, np.array([1, 3]), ratios)
    mean, covariance, after = posterior(variance * [1, ratios[0], 1, ratios[1]])
    assert_allclose(state.mean, mean)
    assert_allclose(state.covariance, covariance)
    assert log_ratio == pytest.approx(after - before)


def test_learning_says_when_a_slow_error_of_the_phases_has_grown():
    floating, variances = stages().floating, variance_components.VarianceEstimator()
    state, none = copy.deepcopy(floating.state), np.zeros_like(variances.evidence)
    variances.evidence[:, VarianceComponent.RESIDUAL] = 300.0, 100.0
    assert variances.learn(1.0, floating.model, state, none, None)
    assert not variances.learn(1.0, floating.model, state, none, None)


def test_the_greatest_test_is_that_of_a_row_or_of_a_satellite():
    tests = FaultTests(np.eye(4), np.array([0.0, 4.0, 5.0, 5.0]))
    kept = screening._Rows(np.arange(4), np.ones(4, bool), np.array([-1, -1, 0, 0]))
    single, joint, worst, greatest = screening._significant(tests, kept, 2, 1, 20.0)
    assert (single.tolist(), joint.tolist(), worst) == ([0, 16, 25, 25], [47], 2)
    assert greatest == max(*single, *joint)


@pytest.mark.parametrize(("kind", "greatest"), [(Kind.TID, 100), (Kind.RESIDUAL, 100), (Kind.CODE_MULTIPATH, 1e4)])
def test_a_ray_s_atmosphere_cannot_run_away_after_a_reflection(kind, greatest):
    floating, variances = stages().floating, variance_components.VarianceEstimator()
    state, first = copy.deepcopy(floating.state), floating.model.columns(kind).start
    for _ in range(8):
        state.mean[first] = 1e4
        variances.learn(1.0, floating.model, state, np.zeros_like(variances.evidence), None)
    assert state.dynamics[OWN_FACTOR, first] == greatest
