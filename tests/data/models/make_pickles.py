"""Pickle a fit of each kind with the first release (5388b70), beside what it gave for them.

Run it from this folder, with that release installed. The file is never replaced.
"""

import gzip
import pickle

from make_models import FOLDER, KINDS, NEW_ROWS, STATUS, TIMES, cohort, fit, numbers

import cspl
from cspl.sklearn import TransformationModel

data, simple = cohort(), STATUS + "z2 + site + s(w1)"
terms = "poly(z2, 2) + C(site, contr.sum) * I(z1 * 2) + C(arm, Treatment('b')) + s(w1, knots=[0.1])"
fits = {kind: fit(kind) for kind in KINDS} | {"terms": cspl.fit(STATUS + terms, data, knots=1)}
boot = cspl.bootstrap(simple, data, 8, 0, knots=1, n_jobs=1)
many = cspl.fit_many([simple], data, knots=1, n_jobs=1)
estimator = TransformationModel(simple, knots=1).fit(data)
content = {
    "fits": {kind: (model, numbers(model)) for kind, model in fits.items()},
    "bootstrap": (boot, boot.draws.to_numpy().tolist()),
    "many": (many, many[simple].predict(NEW_ROWS, TIMES)["upper"].tolist()),
    "sklearn": (estimator, estimator.predict(data[:5]).tolist()),
}
with open(FOLDER / "v1_pickles.gz", "xb") as stream:
    stream.write(gzip.compress(pickle.dumps(content)))
