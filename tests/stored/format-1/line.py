import netdro


def share(agent, agents):
    def reach(y, z, t):
        return [t[:, 0] - y[0] - z[0], y[0] - t[:, 0] - z[0]]

    rule = netdro.ForAll(reach, 3 * agent, 3 * agent + 1)
    return netdro.SemiInfinite(lambda y, z: (1 + agent) * z[0] + y[0] ** 2, [rule], private=([0], [10]))
