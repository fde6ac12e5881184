import io
from dataclasses import replace
from itertools import islice

from ppprtk.gnss.satellites import system_of
from ppprtk.gnss.signals import signal_code
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.formats.rinex.observation import read_observations
from ppprtk_adapters.formats.rinex.observation_writer import ObservationWriter
from tests.adapters.formats.rinex.observation_samples import content
from tests.support import shared


def test_a_recording_survives_writing_and_reading():
    epochs = list(islice(read_observations(shared("data/biscay/PASA00ESP_R_20261201000_02H_30S_MO.rnx.gz")), 5))
    midnight = GpsTime.from_calendar(2027, 1, 1)
    signals = {}
    for epoch in epochs:
        for satellite, signal in zip(epoch.satellite, epoch.signal, strict=True):
            signals.setdefault(system_of(satellite), {})[signal_code(signal)] = None
    writer = ObservationWriter(signals)
    text = writer.header(epochs[0].station, epochs[0].time, 30, {}) + "".join(map(writer.epoch, epochs))
    text += writer.epoch(replace(epochs[0], time=midnight + -1e-8))
    assert content(read_observations(io.BytesIO(text.encode()))) == content(
        [*epochs, replace(epochs[0], time=midnight)]
    )
    assert "> 2027 01 01 00 00  0.0000000  0" in text
