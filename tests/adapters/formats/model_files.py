"""Small made-up files of the formats that hold models."""


def record(text, label):
    return f"{text:60}{label}\n"


def antenna_entry(name, serial="", up_mm=60.0, more=""):
    text = record("", "START OF ANTENNA") + record(f"{name:20}{serial}", "TYPE / SERIAL NO")
    text += record("   180.0", "DAZI") + record("     0.0  90.0  45.0", "ZEN1 / ZEN2 / DZEN")
    text += record("     2", "# OF FREQUENCIES") + more
    for frequency, extra_mm in (("G01", 0), ("G02", 10)):
        text += record(f"   {frequency}", "START OF FREQUENCY")
        text += record(f"      1.00     -2.00{up_mm + extra_mm:10.2f}", "NORTH / EAST / UP")
        text += "   NOAZI    0.00    3.00    5.00\n     0.0    0.00    2.00    4.00\n"
        text += "   180.0    0.00    4.00    6.00\n   360.0    0.00    2.00    4.00\n"
        text += record(f"   {frequency}", "END OF FREQUENCY")
    return text + record("", "END OF ANTENNA")


ANTEX = (
    record("     1.4            M", "ANTEX VERSION / SYST")
    + record("A", "PCV TYPE / REFANT")
    + record("", "END OF HEADER")
    + antenna_entry("TEST1           NONE")
    + antenna_entry("TEST1           DOME", up_mm=80.0)
    + antenna_entry(
        "BLOCK IIF", f"{'G01':20}G063", 1500.0, record("  2011     7    16     0     0    0.0", "VALID FROM")
    )
)


def tec_map(hour):
    text = record(f"{hour + 1:6}", "START OF TEC MAP")
    text += record(f"  2020     1     1{hour:6}     0     0", "EPOCH OF CURRENT MAP")
    for lat in (60.0, 0.0, -60.0):
        values = [f"{100 + round(lat) + hour + column % 18:5}" for column in range(19)]
        text += record(f"  {lat:6.1f}-180.0 180.0  20.0 450.0", "LAT/LON1/LON2/DLON/H")
        text += "".join(values[:16]) + "\n" + "".join(values[16:]) + "\n"
    return text + record(f"{hour + 1:6}", "END OF TEC MAP")


IONEX = (
    record("     1.0            IONOSPHERE MAPS     GPS", "IONEX VERSION / TYPE")
    + record("  6371.0", "BASE RADIUS")
    + record("   450.0 450.0   0.0", "HGT1 / HGT2 / DHGT")
    + record("    60.0 -60.0 -60.0", "LAT1 / LAT2 / DLAT")
    + record("  -180.0 180.0  20.0", "LON1 / LON2 / DLON")
    + record("    -1", "EXPONENT")
    + record("", "END OF HEADER")
    + tec_map(0)
    + tec_map(1)
    + record("", "END OF FILE")
)

METEO = (
    record("     3.05           METEOROLOGICAL DATA", "RINEX VERSION / TYPE")
    + record("    10    TD    HR    WS    WD    RI    HI    ZW    ZD    ZT", "# / TYPES OF OBSERV")
    + record("          PR", "# / TYPES OF OBSERV")
    + record(f"{0:14.4f}{0:14.4f}{0:14.4f}{120.5:14.4f} PR", "SENSOR POS XYZ/H")
    + record("", "END OF HEADER")
    + "".join(f" 2023 09 11 00 0{i} 00   -1.5   80.0{'    0.0' * 6}\n        0.0 100{i}.2\n" for i in range(3))
)

BLQ = "$$ Ocean loading displacement\n" + "".join(
    f"  {name}\n$$ a comment\n" + f" {' .00123' * 11}\n" * 3 + f" {' -100.5' * 11}\n" * 3 for name in ("AAAA", "BBBB")
)

_NODE = [101300, 0, 0, 0, 0, 280, 5, 0, 0, 0, 5, 0, 0, 0, 0, -6, 0, 0, 0, 0, 20, 0, *[0] * 10, 3, 0, 0, 0, 0, 270]
GPT3 = "%  lat    lon   p:a0\n" + "".join(
    " ".join(f"{value:.1f}" for value in [lat, lon, *_NODE, *[0] * 24]) + "\n"
    for lat in (45, -45)
    for lon in (45, 135, 225, 315)
)
