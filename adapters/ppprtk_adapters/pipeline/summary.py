"""The lines with which `solve` ends: how it went, and what to try where it did not fix."""

from ppprtk.positioning.solution import Reason, Status
from ppprtk_adapters.pipeline.outcomes import Tally

ADVICE: dict[str, str] = {
    Reason.NO_EPHEMERIDES: "give --nav a navigation file of that day, or have the receiver send its ephemerides",
    Reason.TOO_FEW_SATELLITES: "check the sky view, and that --nav covers that time and every system observed",
    Reason.INCONSISTENT_CODES: "the codes disagree: check --date, the navigation file, and the site for reflections",
    Reason.SINGLE_POINT_MODE: "for centimetres add --base, or --sp3 with --clk and --bias",
    Reason.NO_CORRECTIONS: "check that the base or the corrections cover the rover's time",
    Reason.CORRECTIONS_TOO_OLD: "the corrections have gaps or end early; see also filter.max_correction_age_s",
    Reason.BAD_BASE_POSITION: "give the base's true position with --base-position",
    Reason.TOO_FEW_CORRECTED: "few satellites have corrections: compare the inputs with `ppprtk inspect`",
    Reason.NO_PHASE_BIASES: "give --bias the phase biases that belong to these orbits and clocks",
    Reason.FIXING_OFF: "set ambiguity.fix=true",
    Reason.TOO_FEW_AMBIGUITIES: "few phases are usable: check the sky view and the slips with `ppprtk inspect`",
    Reason.AMBIGUOUS: "allow more time, use a nearer base or more systems, and give --antex",
    Reason.POOR_FIT: "check the base position and the antenna names; the ionosphere may be disturbed",
    Reason.SEARCH_BUDGET: "raise ambiguity.node_budget, or narrow the atmosphere's bounds",
    Reason.WEAK_GEOMETRY: "the integers leave the position loose: use more systems or lower filter.elevation_mask_deg",
}


def summary_lines(tally: Tally) -> list[str]:
    epochs = tally.epochs
    shares = [
        f"{status} {100 * count / epochs:.1f}%" for status in reversed(Status) if (count := tally.statuses[status])
    ]
    lines = [f"{epochs} epochs from {_seconds(tally.first_time)} to {_seconds(tally.last_time)}: {', '.join(shares)}"]
    if tally.first_fix is not None and tally.first_time is not None:
        number, time = tally.first_fix
        lines.append(f"first fix: epoch {number}, after {time - tally.first_time:.10g} s")
    left_out = (+tally.rejections).most_common() + ([("shed_epochs", tally.shed)] if tally.shed else [])
    if left_out:
        lines.append("rejected: " + ", ".join(f"{reason} {count}" for reason, count in left_out))
    if tally.reasons:
        lines.append(f"not fixed: {main_reason(tally)}")
    return lines


def main_reason(tally: Tally) -> str:
    reason, count = tally.reasons.most_common(1)[0]
    advice = f": {ADVICE[reason]}" if reason in ADVICE else ""
    return f"mostly {reason} ({count} of {tally.epochs} epochs){advice}"


def _seconds(time: object) -> str:
    return str(time)[:19]
