"""Made v2_models.json.gz: a saved model with each feature, some rows, and its answers for them.

Run from tests/, as `python -m data.models.make_format_2`. Format 2 is released, so the file is
never made again.
"""

import gzip
import json
import tempfile
from pathlib import Path

import numpy as np

import cspl

RECORD = Path(__file__).with_name("v2_models.json.gz")
TIMES = [1.0, 2.5, 4.0]


def answers(fit, rows):
    found = {
        "coefficients": np.c_[fit.params, fit.bse, fit.conf_int(), fit.pvalues],
        "ancillary": fit.ancillary,
        "smooths": fit.summary().smooths,
        "subjects": fit.nobs,
        "cdf": fit.predict(rows, TIMES),
        "hazard": fit.predict(rows, TIMES, "hazard"),
    }
    return {name: np.asarray(own, dtype=float).tolist() for name, own in found.items()}


def fits():
    from support import dense_visits
    from test_feature_pairs import DATA, FEATURES, fit

    yield from ((name, fit((name,)), DATA) for name in FEATURES)
    waning = "current_status(time, status, reversion='estimate') ~ x"
    yield "waning", cspl.fit(waning, DATA, baseline="constant"), DATA
    data = dense_visits.cohort(300, 0, accuracy=(0.9, 0.98))
    formula = "visits(id, time, status, sensitivity=0.9, specificity=0.98) ~ dose + s(w)"
    yield "visits", cspl.fit(formula, data), data[["dose", "w"]]


if __name__ == "__main__":
    if RECORD.exists():
        raise SystemExit(f"{RECORD.name} is frozen.")
    record = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, fit, data in fits():
            fit.save(path := Path(folder, "model.json"))
            rows = data[:3].to_dict("list")
            saved = path.read_text("utf-8")
            record[name] = {"saved": saved, "rows": rows, "answers": answers(fit, rows)}
    RECORD.write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))
