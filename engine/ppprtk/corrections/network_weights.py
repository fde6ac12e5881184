import numpy as np

from ppprtk.network import fields


def krige(field, among_km, to_km):
    n = len(to_km)
    system = np.ones((n + 1, n + 1))
    system[:n, :n], system[n, n] = field.among(among_km), 0.0
    right = np.append(field.covariance_m2(to_km), 1.0)
    solved = np.linalg.solve(system, right)
    return solved[:n], float(field.covariance_m2(np.zeros(1))[0] - solved @ right)


class Interpolation:
    def __init__(self, message, site_m):
        among = fields.distances_km(message.station_m, message.station_m)
        to = fields.distances_km(site_m[None], message.station_m)[0]
        self.ionosphere, self.vi = krige(fields.IONOSPHERE, among, to)
        self.residual, self.vr = krige(fields.RESIDUAL, among, to)
        self.zwd, self.vz = krige(fields.ZWD, among, to)
        self.lever_km = np.linalg.norm(site_m - self.ionosphere @ message.station_m) / 1000
        w = self.residual
        self.troposphere_km = 2 * w @ to - w @ among @ w
        self.ionosphere_km = max(self.lever_km, self.vi**0.5 / 0.00055)
