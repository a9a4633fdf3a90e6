"""How often separation is named, over links, responses and kinds of term.

Run `python bench/separation.py [seeds]`. A fit passes if exactly the separated coefficients have
no standard error, the separated rows' bands are 0 to 1, and no other row's is.
"""

import itertools
import sys
import warnings
from collections import Counter
from pathlib import Path

import cspl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.separated import MODELS, RESPONSES, separated_sample


def outcome(response: str, model: str, link: str, all_fail: bool, seed: int) -> str:
    """What was wrong with one fit, or "passed"."""
    data, (terms, expected) = separated_sample(response, model, all_fail, seed), MODELS[model]
    fit = cspl.fit(f"{RESPONSES[response]} ~ {terms}", data, link=link)
    lost = set(fit.bse.index[fit.bse.isna()])
    if lost != expected:
        return "others named too" if lost > expected else "not named"
    band = fit.predict(data, [3.0])
    if not (((band["lower"] == 0) & (band["upper"] == 1)) == data["odd"]).all():
        return "wrong band"
    return "passed" if fit.converged else "named, but not converged"


def main(seeds: str = "10") -> None:
    """Print the count of each outcome, and the settings that did not pass."""
    warnings.simplefilter("ignore")
    total: Counter[str] = Counter()
    for response, link, all_fail in itertools.product(RESPONSES, ("ph", "po", "probit"), (0, 1)):
        cases = itertools.product(MODELS, range(int(seeds)))
        found = {case: outcome(response, case[0], link, all_fail, case[1]) for case in cases}
        total.update(found.values())
        if wrong := Counter((c[0], why) for c, why in found.items() if why != "passed"):
            print(response, link, "all fail" if all_fail else "none fail", dict(wrong), flush=True)
    print(dict(total))


if __name__ == "__main__":
    main(*sys.argv[1:])
