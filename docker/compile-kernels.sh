#!/bin/sh
# Takes simulated data through each mode and format, which leaves their kernels in numba's cache.
set -eu
folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
cd "$folder"

# The slips and the storm reach the code that a quiet sky does not.
ppprtk simulate live --rtcm --stations 3 --spacing-km 30 --systems GECJR --bands 3 --start 2025-06-02T10:00:00 \
    --duration-s 120 --slips-per-hour 600 --storm-after-s 60
solve_live() {
    ppprtk solve --rover live/rover.rtcm3 --base live/base1.rtcm3 --date 2025-06-02 --out out.jsonl "$@"
}
solve_live --out out.pos --out out.nmea
solve_live --set ionosphere.model=bounded --set troposphere.model=bounded --set troposphere.mapping=niell \
    --set filter.motion=velocity
solve_live --base live/base2.rtcm3 --base live/base3.rtcm3

ppprtk simulate files --products --systems GEC --interval-s 30 --duration-s 1800
ppprtk solve --rover files/rover.obs --nav files/broadcast.nav --sp3 files/orbits.sp3 --clk files/clocks.clk \
    --bias files/biases.bia --antex files/antennas.atx --out out.jsonl
