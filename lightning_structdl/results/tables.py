"""A result as text. Users' names and labels stay text in the terminal and in spreadsheets."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd

from lightning_structdl.core.text import printable
from lightning_structdl.data.roles import names
from lightning_structdl.results.facts import Facts
from lightning_structdl.results.instruments import instrument_sentences
from lightning_structdl.results.sensitivity import TOPIC, Sensitivity
from lightning_structdl.results.sets import ratio_sentences
from lightning_structdl.results.standings import STANDINGS, standings_rows
from lightning_structdl.results.wording import acronym_sentences

_SENTENCES = {
    "scores": "The most influential row or cluster makes {largest_variance_share:.1%} of the variance.",
    "folds": "Agreement among folds: p = {agreement_p_value:.2f}.",
    "training": "Held-out loss {held_out_loss:.5g} after {steps} steps; with constant parameters, "
    "{constant_model_loss:.5g}.",
    "overlap": "Rows with poor overlap: {rows_with_poor_overlap:,}; with a trimmed or bounded correction: "
    "{rows_trimmed_or_bounded:,}.",
    "missed": "Test that the covariates still predict held-out errors: t = {t_statistic:.1f}. What it found would move "
    "an estimate by {largest_shift:.2f} standard errors.",
    "shared_error": "Errors in θ(x) make about {share:.0%} of the residuals' variance; the intervals allow for that.",
    "leftover": "Allowing for confounding that the learners left moved an estimate by up to {largest_shift:.2f} "
    "standard errors.",
    "curvature": "Allowing for squared errors in θ(x) moved an estimate by up to {largest_shift:.2f} standard errors.",
    "fixed_effects": "Effects of {units:,} units and {periods:,} periods are removed. {informative_units:,} units "
    "inform the slopes; {singletons:,} have one row, {units_with_fixed_treatment:,} never change treatment, and "
    "{units_with_fixed_outcome:,} more never change outcome. Averages are over all rows: such units are taken to have "
    "the slopes of informative units with the same covariates.",
    "within": "Within units, the covariates leave {share_of_variance_left:.0%} of the treatment's variance. Rows with "
    "a bounded correction: {rows_bounded:,}.",
    "first_stage": "First stage: F = {f_statistic:,.1f}.",
    "instrument": "The first stage (F = {f_statistic:,.1f}) is faint for {share_with_faint_first_stage:.0%} of rows.",
    "bootstrap": "Errors of estimators that are not cross-fitted come from {draws:,} bootstrap draws.",
    "band": "The data chose a spline of {dimension} terms for the curve. Only simultaneous intervals allow for that.",
    "two_way": "There are {first_clusters:,} and {second_clusters:,} clusters. Student's t uses the fewer.",
    "adoption": "Treated: {treated_rows:,} rows of {treated_units:,} units in {cohorts:,} cohorts. The controls are "
    "{controls}; {never_treated_units:,} units never are.",
    "earlier_trends": "Test of parallel trends before treatment: χ²({degrees}) = {statistic:.2f}, p = {p_value:.3g}.",
    "exogeneity": "Test that no control is needed: p = {p_value:.2g}.",
}


class Text(str):
    """A string that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def write_csv(table: pd.DataFrame, destination: Path | IO[str]) -> None:
    """Write a table, with an apostrophe before any text that a spreadsheet would take for a formula."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    safe = table.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(guarded))
    safe.rename(columns=guarded).to_csv(destination, index=False, lineterminator="\n")


@dataclass(frozen=True)
class Sheet:
    """What every rendering of a result shows, as printable strings.

    Attributes:
        rows: The header, then a row for each estimate.
        setting: The sample and the method.
        diagnostics: A sentence for each topic.
        candidates: The header and rows of the learner's candidates, if it is a stack.
        footer: Rows that stand under the estimates, in the same columns.
    """

    title: str
    rows: list[list[str]]
    setting: list[str]
    diagnostics: dict[str, str]
    warnings: list[str]
    candidates: list[list[str]]
    footer: Sequence[list[str]] = ()

    @classmethod
    def of(cls, run: Facts, level: float = 0.95, simultaneous: bool = False) -> "Sheet":
        layout = run.layout
        instruments = f", with instruments {', '.join(layout.instruments)}" * bool(layout.instruments)
        header = ["Target", "Estimate", "Std. error", f"{100 * level:g}% interval", "p-value", "Plug-in"]
        return cls(
            printable(f"{run.model}: {', '.join(layout.outcomes)} on {', '.join(layout.treatments)}{instruments}"),
            [header, *(_row(*each) for each in run.tidy(level, simultaneous=simultaneous).itertuples(index=False))],
            [printable(line) for line in _setting(run)] + ["The intervals are simultaneous."] * simultaneous,
            {topic: printable(text) for topic, text in _sentences(run, level).items()},
            [f"Warning: {printable(each['message'])}" for each in run.warnings],
            [list(map(printable, row)) for row in standings_rows(run.diagnostics.get("learners", {}))],
        )

    @property
    def notes(self) -> list[str]:
        return [*self.setting, *self.diagnostics.values()]

    def text(self) -> Text:
        header, *body = _aligned([*self.rows, *self.footer])
        notes = [textwrap.fill(n, max(len(header), 100), break_on_hyphens=False) for n in self.notes + self.warnings]
        rule = "-" * len(header)
        if self.footer:
            body.insert(-len(self.footer), rule)
        if self.candidates:  # Before the warnings, which should be read last.
            notes[len(self.notes) : len(self.notes)] = [
                "",
                STANDINGS,
                *_aligned(self.candidates),
                *[""] * bool(self.warnings),
            ]
        return Text("\n".join([self.title, rule, header, rule, *body, rule, *notes]))


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def number_style(estimate: float, error: float, digits: int = 3) -> str:
    """The format that shows so many digits of the standard error."""
    places = digits - 1 - int(f"{error if error > 0 else estimate / 10:e}".partition("e")[2] or 0)
    return f",.{max(places, 0)}f" if places <= 8 else ".4e"


def _row(target: str, estimate: float, error: float, low: float, high: float, p: float, plugin: float) -> list[str]:
    """An estimate's cells, rounded to three digits of its standard error."""
    style = number_style(estimate, error)
    p_value = "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
    spread = ["withheld", ""] if math.isnan(error) else [f"{error:{style}}", f"[{low:{style}}, {high:{style}}]"]
    return [printable(target), f"{estimate:{style}}", *spread, p_value, f"{plugin:{style}}"]


def _setting(run: Facts) -> list[str]:
    data, count = run.config["data"], len(run.config["data"]["covariates"])
    covariates = f"{count} covariate{'s' * (count > 1)}" if count else "no covariates"
    splitting = f"{run.folds}-fold cross-fitting" if run.folds > 1 else "no sample splitting"
    repeats = f", median of {run.repeats} repeats" * (run.repeats > 1)
    clustered = run.n_clusters is not None
    by = " and ".join(names(data["cluster"] or data.get("unit"), "cluster"))
    errors = f"Errors clustered by {by} ({run.n_clusters:,} clusters)" if clustered else "Robust errors"
    weights = f", weighted by {data['weights']}" * bool(data["weights"])
    weights += f", each row repeated as {data.get('frequency_weights')} says" * bool(data.get("frequency_weights"))
    baselines = [f"The baseline of {name} is {levels[0]!r}." for name, levels in run.layout.levels.items()]
    return [
        f"{run.n_obs:,} rows; {covariates}; {splitting}{repeats}. {errors}{weights}.",
        *baselines,
        *acronym_sentences(run),
    ]


def _sentences(run: Facts, level: float) -> dict[str, str]:
    """What concerns the instruments comes first, since it is read beside the estimates."""
    first = instrument_sentences(run, level)
    others = {topic: text for topic, each in run.diagnostics.items() if (text := _sentence(topic, each))}
    others |= {TOPIC: Sensitivity(run).sentence()} if TOPIC in run.diagnostics else {}
    return first | others | first | ({"ratios": ratio_sentences(run, level)} if "ratios" in run.diagnostics else {})


def _sentence(topic: str, figures: dict[str, Any]) -> str | None:
    """A diagnostic as a sentence; None if the topic has none, or this kind of model gives other figures."""
    widened = " Thin overlap widens intervals by a factor of {widening:.2f}." * (figures.get("widening", 1) > 1)
    try:
        return (_SENTENCES[topic] + widened).format(**figures)
    except KeyError:
        return None
