"""The paper, row by row and slowly: plain loops and statsmodels, and nothing from the product."""

import math

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm

_FAMILIES = {
    ("binomial", "logit"): sm.families.Binomial(),
    ("binomial", "cloglog"): sm.families.Binomial(sm.families.links.CLogLog()),
    ("gamma", None): sm.families.Gamma(sm.families.links.Log()),
    ("poisson", None): sm.families.Poisson(),
    ("gaussian", None): sm.families.Gaussian(),
    ("lognormal", None): sm.families.Gaussian(),
}


def build_records(claims, payments, year):
    """Yearly records while open, and the state of each claim that is open at the end of the year."""
    paid_in = {}
    for payment in payments.itertuples():
        key = payment.claim_id, payment.date.year
        paid_in[key] = paid_in.get(key, 0) + payment.amount
    first, records, states = claims["report_date"].min().year, [], []
    for claim in claims[claims["report_date"].dt.year <= year].itertuples():
        row = {"type": claim.type, "rep_period": claim.report_date.year - first + 1}
        row |= {"rep_month": claim.report_date.month, "paid_to_date": 0, "last_size": 0, "payments_to_date": 0}
        for dev, now in enumerate(range(claim.report_date.year, year + 2), 1):
            row = row | {"dev": dev, "calendar_period": now - first + 1}
            if now > year:
                states.append(row)
                break
            size, settles = paid_in.get((claim.claim_id, now), 0), claim.settlement_date.year == now
            records.append(row | {"settlement": int(settles), "payment": int(size > 0), "size": size})
            row = next_history(row, size)
            if settles:
                break
    return pd.DataFrame(records), states


def next_history(row, size):
    counts = row["payments_to_date"] + (size > 0)
    return row | {"paid_to_date": row["paid_to_date"] + size, "last_size": size, "payments_to_date": counts}


def shift_weights(records):
    n = records[records["dev"] == 1].groupby("rep_period").size().tolist()
    d = len(n)
    return {1: 1e-6} | {j: sum(n[d - j + 1 :]) / sum(n[: d - j + 1]) for j in range(2, d + 1)}


class Layer:
    def __init__(self, spec, records):
        self.spec, self.kind = spec, spec["family"]
        rows = records[records[spec["given"]] != 0] if "given" in spec else records
        weights = rows["dev"].map(shift_weights(records)).to_numpy()
        x = patsy.dmatrix(spec["formula"], rows, eval_env=patsy.EvalEnvironment([{"log1p": np.log1p}]))
        y = rows[spec["name"]].to_numpy(float)
        response = np.log(y) if self.kind == "lognormal" else y
        self.family = _FAMILIES[self.kind, spec.get("link", "logit" if self.kind == "binomial" else None)]
        self.info, x = x.design_info, np.asarray(x)
        model = sm.GLM(response, x, self.family, var_weights=weights / weights.mean())
        self.params = model.fit(tol=1e-10, tol_criterion="params", maxiter=300).params
        fitted = self.family.fitted(x @ self.params)

        pearson = (response - fitted) ** 2 / self.family.variance(fitted)
        self.dispersion = 1.0 if self.kind == "binomial" else np.average(pearson, weights=weights)
        slope = weights / (self.family.link.deriv(fitted) * self.family.variance(fitted))
        bread = np.linalg.inv(x.T * (slope / self.family.link.deriv(fitted)) @ x)
        self.std_errors = np.linalg.norm(bread @ (x.T * slope * (response - fitted)), axis=1)
        sums = pd.DataFrame({"y": y, "mean": self.from_fitted(fitted)}).groupby(rows["dev"].to_numpy()).sum()
        self.bias = (sums["y"] / sums["mean"]).to_dict() if self.kind != "gaussian" else {}
        self.ranges = {
            name: rows[name][rows["dev"] > 1].agg(["min", "max"]) for name in next_history(rows.iloc[0].to_dict(), 0)
        }

    def from_fitted(self, fitted):
        return np.exp(fitted + self.dispersion / 2) if self.kind == "lognormal" else fitted

    def means(self, rows):
        """One call for many rows, since patsy is too slow to call for each."""
        frame = pd.DataFrame(rows)
        for name in ("paid_to_date", "last_size", "payments_to_date"):
            frame[name] = frame[name].clip(*self.ranges[name])
        x = np.asarray(patsy.build_design_matrices([self.info], frame)[0])
        return self.from_fitted(self.family.fitted(x @ self.params))

    def draw(self, mean, dev, rng):
        mean *= self.bias.get(dev, 1)
        if self.kind == "binomial":
            return int(rng.random() < min(mean, 1))
        if self.kind == "gamma":
            return rng.gamma(1 / self.dispersion, mean * self.dispersion)
        return rng.lognormal(math.log(mean) - self.dispersion / 2, math.sqrt(self.dispersion))


def algorithm_1(layers, states, last_dev, paths, rng):
    """The totals of each path."""
    totals = [{"rbns": 0.0, "payments": 0, "open_claims": 0} for _ in range(paths)]
    rows = [state | {"path": path} for state in states for path in range(paths) if state["dev"] <= last_dev]
    first = True
    while rows:
        for layer in layers:
            for row, mean in zip(rows, layer.means(rows), strict=True):
                applies = "given" not in layer.spec or row[layer.spec["given"]] != 0
                row[layer.spec["name"]] = layer.draw(mean, row["dev"], rng) if applies else 0
        following = []
        for row in rows:
            total = totals[row["path"]]
            total["rbns"] += row["size"]
            total["payments"] += row["size"] > 0
            total["open_claims"] += not first
            if not row["settlement"] and row["dev"] < last_dev:
                later = {"dev": row["dev"] + 1, "calendar_period": row["calendar_period"] + 1}
                following.append(next_history(row, row["size"]) | later)
        rows, first = following, False
    return pd.DataFrame(totals)
