"""A result as text. Users' names and labels stay text in every format."""

import re
import textwrap
from pathlib import Path
from typing import IO, Any

import pandas as pd

from lightning_structdl.results.run import Run


class Text(str):
    """A string that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def printable(text: object) -> str:
    """Text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def write_csv(table: pd.DataFrame, destination: Path | IO[str]) -> None:
    """Write a table, with an apostrophe before any text that a spreadsheet would take for a formula."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    safe = table.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(guarded))
    safe.rename(columns=guarded).to_csv(destination, index=False)


def formatted(tidy: pd.DataFrame, level: float) -> list[list[str]]:
    """The header and rows of the table of estimates. Each row is rounded to three digits of its standard error."""
    rows = [["Target", "Estimate", "Std. error", f"{100 * level:g}% interval", "p-value", "Plug-in"]]
    for target, estimate, error, low, high, p_value, plugin in tidy.itertuples(index=False):
        places = 2 - int(f"{error or estimate:e}".partition("e")[2] or 0)
        style = f",.{max(places, 0)}f" if places <= 8 else ".4e"
        interval, p = f"[{low:{style}}, {high:{style}}]", "<0.001" if p_value < 0.001 else f"{p_value:.3f}"
        rows.append([printable(target), f"{estimate:{style}}", f"{error:{style}}", interval, p, f"{plugin:{style}}"])
    return rows


def title(run: Run) -> str:
    layout = run.layout
    instruments = f", with instruments {', '.join(layout.instruments)}" * bool(layout.instruments)
    return printable(f"{run.model}: {', '.join(layout.outcomes)} on {', '.join(layout.treatments)}{instruments}")


def notes(run: Run, *, simultaneous: bool = False) -> list[str]:
    """What a reader needs under the table: the sample, the method, and the diagnostics in a sentence each."""
    data, count = run.config["data"], len(run.config["data"]["covariates"])
    covariates = f"{count} covariate{'s' * (count > 1)}" if count else "no covariates"
    splitting = f"{run.folds}-fold cross-fitting" if run.folds > 1 else "no sample splitting"
    repeats = f", median of {run.repeats} repeats" * (run.repeats > 1)
    errors = (
        "Robust errors"
        if run.n_clusters is None
        else f"Errors clustered by {data['cluster']} ({run.n_clusters:,} clusters)"
    )
    weights = f", weighted by {data['weights']}" * bool(data["weights"])
    lines = [f"{run.n_obs:,} rows; {covariates}; {splitting}{repeats}. {errors}{weights}."]
    lines += ["The intervals are simultaneous."] * simultaneous
    lines += [f"The baseline of {name} is {levels[0]!r}." for name, levels in run.layout.levels.items()]
    for topic, figures in run.diagnostics.items():
        if topic in _SENTENCES:
            lines.append(_SENTENCES[topic].format(**figures))
    return [printable(line) for line in lines]


_SENTENCES = {
    "scores": "The most influential unit makes {largest_variance_share:.1%} of the variance; thin overlap widens "
    "intervals by a factor of {widening:.2f}.",
    "folds": "Agreement among folds: p = {agreement_p_value:.2f}.",
    "training": "Held-out loss {held_out_loss:.5g} after {steps} steps; with constant parameters, {constant_model_loss:.5g}.",
    "overlap": "Rows with poor overlap: {rows_with_poor_overlap:,}; with a trimmed or bounded correction: "
    "{rows_trimmed_or_bounded:,}.",
    "first_stage": "First stage: F = {f_statistic:,.1f}.",
    "exogeneity": "Test that no control is needed: p = {p_value:.2g}.",
}


def summary(run: Run, tidy: pd.DataFrame, level: float, simultaneous: bool) -> Text:
    rows = formatted(tidy, level)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    header, *body = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
    paragraphs = notes(run, simultaneous=simultaneous) + [
        f"Warning: {printable(each['message'])}" for each in run.warnings
    ]
    wrapped = [textwrap.fill(each, max(len(header), 100), break_on_hyphens=False) for each in paragraphs]
    rule = "-" * len(header)
    return Text("\n".join([title(run), rule, header, rule, *body, rule, *wrapped]))
