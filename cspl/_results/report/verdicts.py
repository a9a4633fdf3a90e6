"""The checks that can be made of a fit, a verdict on each, and what to try next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cspl._formula.outline import coefficient_labels, relabelled
from cspl._likelihoods.sera import needs_sera
from cspl._plots import canvas
from cspl._plots.checks import draw_process
from cspl._plots.subjects import Subjects
from cspl._results.page import Row, Table, count, p_value
from cspl._results.page_formats import element
from cspl._results.report import markup
from cspl._results.summary_record import Record

PASSES, DOUBT, FAILS, NOT_RUN = "Passed", "Doubt", "Failed", "Not run"
_SIZE = 0.05
_FEWEST_PER_PARAMETER = 5
_MOST_MISSING = 0.1
_MOST_SHOWN = 4  # axes of the residuals
_N_SIM = 2000
_PREDICTOR = "linear predictor"


class Finding(NamedTuple):
    """One check."""

    check: str
    verdict: str
    result: str
    advice: tuple[str, ...] = ()


@dataclass
class Checks:
    """All the findings, their figures, and the methods' sentences on the tests that were run."""

    findings: list[Finding] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)

    def _named(self, verdict: str) -> str:
        return "; ".join(own.check.lower() for own in self.findings if own.verdict == verdict)

    def headline(self) -> str:
        """The verdict on the whole."""
        failed, doubted, skipped = map(self._named, (FAILS, DOUBT, NOT_RUN))
        if failed:
            look, text = "fails", f"Do not rely on this fit. It failed on: {failed}."
        elif doubted:
            look, text = "doubt", f"Read this fit with care. There is doubt about: {doubted}."
        else:
            look = "" if skipped else "passes"
            text = f"The checks{' that were run' * bool(skipped)} found no fault."
        text += f" Not checked: {skipped}." * bool(skipped)
        text += " The section Checks says what to try next." * bool(failed or doubted)
        return element("p", text, f' class="verdict {look}"')

    def parts(self) -> Iterator[str]:
        """The section's HTML."""
        rows = [
            Row(check, [verdict, result], "heading" if verdict in (DOUBT, FAILS) else "plain")
            for check, verdict, result, _ in self.findings
        ]
        yield markup.table(Table("", ["Check", "Verdict", "Finding"], rows), is_prose=True)
        if advice := dict.fromkeys(line for own in self.findings for line in own.advice):
            yield element("h3", "What to try next") + markup.notes(advice, "advice")
        yield from self.figures


def judge(fit: Any, record: Record, subjects: Subjects | None) -> Checks:
    """Run every check that applies."""
    checks = Checks([_estimation(record), *_screening(record), *_amount(record)])
    _goodness(checks, fit, record, subjects)
    _proportionality(checks, fit, subjects)  # the residuals look everywhere, and so less keenly
    return checks


def _estimation(record: Record) -> Finding:
    if not record["converged"]:
        advice = "Raise max_iter, fix the smoothing, or simplify the model."
        return Finding("Convergence", FAILS, "The iterations stopped short.", (advice,))
    if record["separated"]:
        remedy = "Fix the smoothing" if record["firth"] else "Use firth=True"
        remedy = "Leave those rows out" if record["random_intercept"] else remedy
        advice = f"{remedy}, or merge a level that has no events, or only events, with another."
        result = "Some terms predict outcomes perfectly, so they have no finite estimate."
        return Finding("Separation", FAILS, result, (advice,))
    return Finding("Convergence", PASSES, "The fit converged, and every estimate is finite.")


def _screening(record: Record) -> Iterator[Finding]:
    doubts = [own for own in record["cautions"] if own["code"] != "centred"]
    if doubts:
        names = ", ".join(own["code"].replace("_", " ") for own in doubts)
        advice = (
            "Deal with the warnings at the top of this page first: they can change every result."
        )
        yield Finding(
            "Warnings on the data", DOUBT, f"See the top of the page: {names}.", (advice,)
        )
    else:
        yield Finding("Warnings on the data", PASSES, "The fit's screening raised none.")
    rows = record["rows"]
    if share := rows["missing"] / (rows["missing"] + rows["used"]):
        result = f"{rows['missing']:,} rows ({share:.1%}) were dropped as incomplete."
        advice = "Compare the dropped rows with the rest, or refit without the emptiest columns."
        is_many = share > _MOST_MISSING
        yield Finding("Missing values", DOUBT if is_many else PASSES, result, (advice,) * is_many)


def _amount(record: Record) -> Iterator[Finding]:
    """Wald's intervals need enough of the rarer outcome."""
    total = record["nobs"] - record["uninformative"]
    events = record["event_share"] * total if record["events"] is None else record["events"]
    is_reversed = record["shows_prevalence"] and total - events < events
    rarer, name = (total - events, "negatives") if is_reversed else (events, "events")
    result = f"{count(round(rarer))} {name} for {record['edf']:.1f} effective parameters."
    if rarer >= _FEWEST_PER_PARAMETER * record["edf"]:
        yield Finding("Amount of data", PASSES, result)
    else:
        is_open = not (record["firth"] or record["random_intercept"])
        advice = "With so few events, use fewer terms" + ", or firth=True" * is_open
        yield Finding("Amount of data", DOUBT, result, (advice + ".",))


def _p(value: float) -> str:
    return f"p {text.replace('<', '< ')}" if "<" in (text := p_value(value)) else f"p = {text}"


def _goodness(checks: Checks, fit: Any, record: Record, subjects: Subjects | None) -> None:
    name = "Fit to the data"
    try:
        test = _run(fit.goodness_of_fit, subjects, n_sim=_N_SIM, seed=0)
    except ValueError as refusal:
        advice = ("Hold the fitted curves against what was observed, by eye.",) * bool(subjects)
        checks.findings.append(
            Finding(name, NOT_RUN, str(refusal).replace("goodness_of_fit", "The test"), advice)
        )
        return
    axes = {axis: _axis(fit, record, axis) for axis in test.processes}
    ranked = sorted(axes, key=lambda axis: test.processes[axis].pvalue)
    if test.pvalue >= _SIZE:
        result = f"The residuals show no pattern beyond chance ({_p(test.pvalue)})."
        checks.findings.append(Finding(name, PASSES, result))
        is_plain = len(axes) == 2  # the predictor then only repeats time
        shown = [axis for axis in ranked if not (is_plain and axis == _PREDICTOR)][:2]
    else:
        cutoff = max(_SIZE / len(axes), test.processes[ranked[0]].pvalue)
        shown = [axis for axis in ranked if test.processes[axis].pvalue <= cutoff][:_MOST_SHOWN]
        # The predictor moves with every other axis, so the link is blamed only in their absence.
        shown = [axis for axis in shown if axis != _PREDICTOR] or shown
        where = ", and over ".join(axes[axis].words for axis in shown)
        largest = max(test.processes[axis].statistic for axis in shown)
        result = (
            f"The residuals show a pattern ({_p(test.pvalue)}) over "
            f"{where}. Summed, they stray by up to "
            f"{largest:,.1f} events, of {record['event_share'] * record['nobs']:,.0f} in all."
        )
        checks.findings.append(Finding(name, DOUBT, result, tuple(axes[a].advice for a in shown)))
    sheets, grid = canvas.panels(len(shown), canvas.Sheets())
    for axis, ax in zip(shown, grid, strict=True):
        own = test.processes[axis]
        draw_process(
            own, canvas.axes(ax), axes[axis].x, f"Over {axes[axis].words}: {_p(own.pvalue)}"
        )
    caption = (
        "Observed minus expected events, summed from left to right. If the model is right, the "
        "blue path looks like the grey ones, which were simulated from it. Dashed lines hold 95% "
        "of those at each point. These sums have the least p-values; the verdict allows for "
        f"having looked at {len(axes)}."
    )
    checks.figures.append(markup.picture(sheets, caption))
    checks.methods.append(
        f"Fit was checked by cumulative sums of residuals, against {_N_SIM:,} simulated paths."
    )


def _proportionality(checks: Checks, fit: Any, subjects: Subjects | None) -> None:
    if subjects is None:
        return
    # Only the source has the columns of clusters and surveys, so only those read it again.
    data = subjects.given if fit._estimate.variance.kind == "model" else subjects.source
    try:
        test = fit.test_proportionality(data, **subjects.beside)
    except ValueError:
        return
    if math.isnan(test.pvalue):  # no effect is held constant, or the clusters are too few
        return
    if test.pvalue >= _SIZE:
        result = (
            f"No effect that the model holds constant changes beyond chance ({_p(test.pvalue)})."
        )
        checks.findings.append(Finding("Constant effects", PASSES, result))
    else:
        term = test.pvalues.idxmin()
        label = relabelled(term, fit._encoder.labels)
        result = f"The effects change with time ({_p(test.pvalue)}), most clearly that of {label}."
        checks.findings.append(Finding("Constant effects", DOUBT, result, (_remedy(fit, term),)))
    checks.methods.append("A score test checked that the effects were constant in time.")


def _remedy(fit: Any, name: str) -> str:
    """For a term or a column whose effect seems to change with time."""
    terms = fit._estimate.basis.terms
    owners = dict(zip(terms.linear, terms.linear_terms, strict=True))
    owner = owners.get(name, name.removesuffix("[reference]"))
    is_free = any(owners[own.effects[0]] == owner for own in terms.timed)
    if terms.baseline.is_constant or needs_sera(terms):
        return "Try strata() in place of that term."
    for variable, *others in fit._encoder.formula.linear:
        if variable.name == owner and not (others or is_free):
            return f"Try tv({variable.code}), which lets the effect change, or another link."
    return "Try another link, or strata."


def _run(test: Any, subjects: Subjects | None, **options: Any) -> Any:
    if subjects is None:
        raise ValueError("It needs the data, which this report was made without.")
    return test(subjects.given, **subjects.beside, **options)


class _Axis(NamedTuple):
    x: str
    words: str
    advice: str


def _axis(fit: Any, record: Record, name: str) -> _Axis:
    """What an axis of the residuals is called, and what a pattern along it suggests."""
    encoder, time = fit._encoder, fit._estimate.sample.time_name
    labels, named_time = coefficient_labels(encoder), relabelled(time, encoder.labels)
    if name == _PREDICTOR:
        return _Axis(name, "the linear predictor", 'Try another link: link="estimate" chooses one.')
    if name == time:
        advice = 'Give the baseline more freedom, with more knots or time_scale="identity".'
        if record["binding"] and record["shows_prevalence"]:
            advice = (
                f"Prevalence seems to fall with {named_time} somewhere, and this model's cannot. "
                "Look for waning (reversion=), a cohort effect (period()), or maternal antibodies."
            )
        return _Axis(named_time, named_time, advice)
    variable = name.removeprefix(f"{time} by ")
    label = labels.get(variable) or relabelled(variable, encoder.labels)
    if variable != name:
        advice = f"The effect of {label} may change with {named_time}. {_remedy(fit, variable)}"
        return _Axis(named_time, f"{named_time}, weighted by {label}", advice)
    if name in labels:
        return _Axis(label, label, f"The effect of {label} may not be straight: try s({name}).")
    return _Axis(label, label, f"Give the curve of {label} more knots, or look for an interaction.")
