"""A sero-survey's fit, with its profile intervals, beside one bam fit of 400 rows of S1."""

import tempfile
from pathlib import Path

from common import format_seconds, hardware, print_table, software
from timing import cohorts, contenders
from timing.race import race

SURVEYS = {
    "constant force, `period`": "one survey, control",
    "constant force, estimated reversion": "waning",
    "age curve, known reversion": "known waning, age curve",
    "age curve, two validated accuracies": "validated, age curve",
    "three surveys, age curve, `period`": "three surveys, age curve",
}


def main() -> None:
    print(hardware(), software(), f"mgcv {contenders.r_version('mgcv')}", sep="\n")
    with tempfile.TemporaryDirectory() as folder:
        stored = cohorts.write(cohorts.s1(400), Path(folder) / "s1")
        bam = contenders.peer("bam", stored)
        ours = [contenders.ours(k, "sero", stored, design=own) for k, own in SURVEYS.items()]
        race([bam, *ours], rounds=11, budget=10)
    rows = [(c.name, format_seconds(c.median), f"{bam.median / c.median:.1f}") for c in ours]
    print_table(("Model", "Time", f"bam's {format_seconds(bam.median)} over that"), rows)


if __name__ == "__main__":
    main()
