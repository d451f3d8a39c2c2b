"""fields, gss, Verde and scipy, at sizes that they can manage. Needs R with fields and gss."""

import verde
from harness import in_r, print_table, rmse, surface, survey, timed
from scipy.interpolate import RBFInterpolator

import scalespline as ss

NEW = survey(10_000, 1)
TRUTH = surface(NEW.x, NEW.y)


def fields(data, _):
    call = "Tps(cbind(d$x, d$y), d$z, scale.type='unscaled', give.warnings=FALSE)"
    return in_r("fields", call, "predict(m, cbind(new$x, new$y))", data, NEW)


def gss(data, _):
    # Its default normalising mesh, all the data, takes it minutes at 2,000 rows.
    kind = "list(p=list('tp', list(order=2, mesh=cbind(d$x, d$y)[1:50, ], weight=1)))"
    rows = "data.frame(z=d$z, p=I(cbind(d$x, d$y)))"
    call = f"{{set.seed(1); ssanova(z ~ p, data={rows}, nbasis=500, type={kind})}}"
    return in_r("gss", call, "predict(m, data.frame(p=I(cbind(new$x, new$y))))", data, NEW)


def verde_spline(data, _):
    spline = verde.SplineCV(dampings=(1e-4, 1e-2, 1, 1e2))
    seconds, _ = timed(spline.fit, (data.x.values, data.y.values), data.z.values)
    return seconds, spline.predict((NEW.x.values, NEW.y.values))


def scipy_rbf(data, model):
    smoothing = 8 * 3.141592653589793 * model.n * model.smoothing.iloc[0]
    seconds, spline = timed(RBFInterpolator, data[["x", "y"]], data.z, smoothing=smoothing)
    return seconds, spline(NEW[["x", "y"]])


PEERS = [
    ("fields::Tps (GCV)", 3000, fields),
    ("gss::ssanova (500 knots, mesh of 50)", 5000, gss),
    ("Verde SplineCV (4 dampings)", 3000, verde_spline),
    ("scipy RBFInterpolator (given our λ)", 10_000, scipy_rbf),
]

if __name__ == "__main__":
    rows = []
    ss.fit("z ~ tps(x, y)", survey(1000))
    for name, n, peer in PEERS:
        data = survey(n)
        seconds, model = timed(ss.fit, "z ~ tps(x, y, k=500)", data)
        peer_seconds, predicted = peer(data, model)
        rows.append(
            {
                "peer": name,
                "n": n,
                "peer seconds": peer_seconds,
                "peer RMSE": rmse(predicted, TRUTH),
                "seconds": seconds,
                "RMSE": rmse(model.predict(NEW).estimate, TRUTH),
                "times faster": peer_seconds / seconds,
            }
        )
    print_table(rows)
