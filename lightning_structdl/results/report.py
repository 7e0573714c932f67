"""A run as one HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from collections.abc import Mapping
from dataclasses import replace
from html import escape
from typing import Any

import matplotlib
import yaml
from matplotlib.figure import Figure

from lightning_structdl.results.exports import html_table, html_warnings
from lightning_structdl.results.facts import Facts
from lightning_structdl.results.standings import STANDINGS
from lightning_structdl.results.tables import Sheet

_CAPTIONS = {
    "estimates": "Each estimate with its interval. The plug-in is what the fitted model gives with no correction for "
    "the bias of learning; it has no valid interval.",
    "curves": "The darker band holds for each point alone, and the lighter one for all the points of a curve at once.",
    "event study": "The effect by periods since adoption. Before it, effects near zero support parallel trends. The "
    "wide bars hold for all event times at once.",
    "parameters": "Each row's parameters. They are shrunk towards their mean and noisy, so their spread is no "
    "estimate of the true one.",
    "effects": "Each row's value of each target, with no correction. Their mean is the plug-in.",
    "sensitivity": "How far an omitted confounder could move the estimate, at worst, for each strength that it might "
    "have. Beyond the solid line it could account for the whole estimate.",
    "propensities": "Each row's estimated chance of an arm, by the arm that it got. Where only one group has rows, "
    "the effect rests on extrapolation.",
    "balance": "How the arms differ in each covariate, before and after each row is weighted by the inverse of its "
    "propensity. What is left after weighting must be made up for by the model of the outcome.",
    "overlap": "How much the treatment still varies among rows with like covariates. Left of the line, a row's "
    "effect rests on extrapolation.",
    "learning": "Each fold's loss in training, on a scale of its own. A validation loss that is still falling at "
    "the end asks for more steps.",
    "control": "What the first stage's residual, or selection, adds to the outcome's index. Flat means that it "
    "was not needed.",
}
_ALONG = "The mean of the rows' values along a covariate. This describes the fit, and tests nothing."
_READINGS = {
    "scores": "An interval is trustworthy when no single row or cluster makes much of the variance.",
    "folds": "Each fold gives its own estimate. A tiny p says that they differ by more than chance.",
    "training": "The loss is on rows that the network did not see. Below the constant model's, the covariates help.",
    "overlap": "Overlap is poor where the covariates nearly rule out a treatment that an estimate needs.",
    "missed": "A t above 3 says that θ(x) missed something. It matters only if an estimate would move as well.",
    "shared_error": "Folds that learn from each other's rows err together, which the scores alone do not show.",
    "leftover": "A confounder that both θ(x) and Λ(x) shrink leaves a bias, which is estimated and taken off.",
    "curvature": "A curved loss or target turns squared errors in θ(x) into a bias, which is estimated and taken off.",
    "ratios": "Unlike the interval in the table, Fieller's set is valid however near zero the denominator is.",
    "first_stage": "A small F says that the instruments barely move the treatment, and intervals may then mislead.",
    "linear": "These take the covariates as linear controls. Least squares ignores the instruments.",
    "compliers": "They take the treatment if and only if the instrument encourages it. The effect is theirs.",
    "overidentification": "A small p says that the instruments lead to different slopes.",
    "earlier_trends": "A small p says that the treated were on another path already. A large one proves nothing.",
    "exogeneity": "A small p says that the fit without instruments would be biased.",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 58rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem } caption { display: none }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; border-block: 2px solid }
th { border-bottom: 1px solid } th, td { padding: .3rem .6rem } td + td, th { white-space: nowrap }
.warning { background: #fff4e5; border-left: 4px solid #c8551b; padding: .5rem .8rem }
figure { margin: 2rem 0; break-inside: avoid } img { max-width: 100% } figcaption, small { color: #555 }
pre, .wide { overflow-x: auto } li { margin: .4rem 0 }
"""


def page(run: Facts, figures: Mapping[str, Figure]) -> str:
    sheet = Sheet.of(run)
    diagnostics = "".join(
        f"<li>{escape(sheet.diagnostics.get(topic) or _listed(topic, found))} "
        f"<small>{escape(_READINGS.get(topic, ''))}</small></li>"
        for topic, found in run.diagnostics.items()
        if topic != "learners"
    )
    candidates = ""
    if sheet.candidates:
        table = html_table(replace(sheet, title="Candidates", rows=sheet.candidates))
        candidates = f'<h2>Learners</h2><p>{escape(STANDINGS)}</p><div class="wide">{table}</div>'
    pictures = "".join(
        f'<figure><img alt="{escape(name)}" src="{_embedded(figure)}">'
        f"<figcaption><b>{escape(name[0].upper() + name[1:])}.</b> {_CAPTIONS.get(name, _ALONG)}</figcaption></figure>"
        for name, figure in figures.items()
    )
    config = yaml.safe_dump(run.config, sort_keys=False, allow_unicode=True)
    versions = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(sheet.title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(sheet.title)}</h1><p>{escape(" ".join(sheet.setting))}</p>
<div class="wide">{html_table(sheet)}</div>
<h2>Diagnostics</h2>{html_warnings(sheet) or "<p>The fit gave no warnings.</p>"}<ul>{diagnostics}</ul>
{candidates}
<h2>Figures</h2>{pictures}
<h2>To reproduce</h2><details><summary>Config</summary><pre>{escape(config)}</pre></details>
<p><small>{escape(versions)}</small></p></body></html>
"""


def _listed(topic: str, found: Mapping[str, Any]) -> str:
    """A diagnostic's figures as a list, for a topic that has no sentence of its own."""
    items = (
        f"{name.replace('_', ' ')} {format(value, '.4g' if isinstance(value, float) else '')}"
        for name, value in found.items()
    )
    return f"{topic.replace('_', ' ').capitalize()}: {'; '.join(items)}."


def _embedded(figure: Figure) -> str:
    """SVG whose text the browser draws, so that labels show in scripts that matplotlib's font lacks."""
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
