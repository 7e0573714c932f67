"""The candidates of a stack as a table of text."""

from collections.abc import Mapping

STANDINGS = "Each candidate's held-out loss, less the constant model's, and its weight:"


def standings_rows(figures: Mapping[str, float]) -> list[list[str]]:
    """From the diagnostics' topic "learners": a header, and a row for each candidate with a cell for each stage."""
    if not figures:
        return []
    keys = [(key.partition("/")[0], key.partition("/")[2].rpartition("/")[0]) for key in figures]
    purposes, names = (list(dict.fromkeys(each)) for each in zip(*keys, strict=True))

    def cell(purpose: str, name: str) -> str:
        if f"{purpose}/{name}/loss" not in figures:
            return "dropped"
        return f"{figures[f'{purpose}/{name}/loss']:.3f} {figures[f'{purpose}/{name}/weight']:4.0%}"

    # A stage that went further up a ladder adds rows, which belong beside their kin.
    kinds = list(dict.fromkeys(name.partition(",")[0] for name in names if name not in ("constant", "stack")))
    names.sort(key=lambda name: [*kinds, "constant", "stack"].index(name.partition(",")[0]))
    return [["Candidate", *purposes], *([name, *(cell(purpose, name) for purpose in purposes)] for name in names)]
