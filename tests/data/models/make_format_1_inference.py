"""Record the bands, AIC and tests of the models in format 1. Run it with cspl 0.1.0 as released."""

import json
import warnings
from pathlib import Path

import cspl

FOLDER = Path(__file__).parent
RECORD = FOLDER / "format_1_inference.json"
ROWS = {"z1": [0.0], "z2": [-0.4], "w1": [-0.5], "site": ["east"], "arm": ["a"]}
TIMES = [0.3, 1.5, 9.0]
# Nested pairs, saved beside the record since the models of each kind have no rows in common.
NESTED = {"smooth": "z1 + s(w1)", "line": "z1 + w1", "none": "z1"}


def inference(model):
    with warnings.catch_warnings(action="ignore", category=cspl.ExtrapolationWarning):
        frames = {
            "hazard": model.predict(ROWS, TIMES, "hazard"),
            "whole hazard": model.predict(ROWS, TIMES, "hazard", simultaneous=True),
            "whole eta": model.transformation(TIMES, simultaneous=True),
            "median": model.quantile(ROWS),
            "standardize": model.standardize(ROWS, TIMES),
        }
    found = {key: frame[["lower", "upper"]].to_numpy().tolist() for key, frame in frames.items()}
    summary = model.summary().as_dict()
    tests = [smooth["pvalue"] or 0 for smooth in summary["smooths"]]
    return found | {"aic": summary["aic"] or 0, "smooth tests": tests}


def ratios(models):
    tests = (models["smooth"].compare_lr_test(models[name]) for name in ("line", "none"))
    return [[test.statistic, test.df] for test in tests]


if __name__ == "__main__":
    data, models = cspl.simulate("S1", 300, seed=2), {}
    for name, terms in NESTED.items():
        models[name] = cspl.fit(f"current_status(time, status) ~ {terms}", data, knots=1)
        models[name].save(FOLDER / f"format_1_{name}.json")
    record = {path.stem: inference(cspl.load(path)) for path in sorted(FOLDER.glob("v1_*.json"))}
    RECORD.write_text(json.dumps({"models": record, "ratios": ratios(models)}) + "\n")
