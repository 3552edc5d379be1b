"""Build docs/reference.md from the docstrings: python scripts/reference.py"""

import logging
import re
import sys
from pathlib import Path

import griffe
import griffe2md

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "reference.md"
TOP = """# API reference

Every public name, built from the docstrings by `scripts/reference.py`. [Usage](usage.md) is the place to start.
"""
SECTIONS = {
    "Factoring": "qr Plan Result Report",
    "Solvers": "lstsq LstsqResult RunningQR pivoted_qr PivotedResult svd randomized_svd SVDResult orthogonalize "
    "OrthogonalizeResult",
    "Helpers": "estimate_condition ConditionEstimate suggest_precision clear_cache",
    "Other libraries' signatures": "linalg.qr linalg.lstsq linalg.svd linalg.svdvals linalg.cond linalg.matrix_rank "
    "linalg.pinv linalg.norm linalg.matrix_norm scipy.qr scipy.rq scipy.lstsq scipy.svd scipy.svdvals scipy.orth "
    "scipy.pinv scipy.polar scipy.norm torch.qr torch.svd torch.svdvals jax.qr",
    "Errors": "MrcqrError InputError InputTypeError AccuracyError PlanClosedError BackendError OutOfMemoryError "
    "RankWarning",
}
STYLE = griffe2md.default_config | {
    "heading_level": 3,
    "line_length": 10_000,
    "members_order": "source",
    "inherited_members": False,
    "show_if_no_docstring": False,
    "show_bases": False,
    "summary": False,
}


class Strict(logging.Handler):
    """A docstring that does not match its signature stops the build."""

    def emit(self, record: logging.LogRecord) -> None:
        sys.exit(record.getMessage())


def build() -> str:
    logging.getLogger("griffe").addHandler(Strict(logging.WARNING))
    package = griffe.load("mrcqr", search_paths=[ROOT], docstring_parser="numpy", allow_inspection=False)
    parts = [TOP]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}\n")
        parts += [griffe2md.render_object_docs(package[name], STYLE, format_md=True) for name in names.split()]
    page = re.sub(r"\[([^][]+)\]\(#[\w.]+\)", r"\1", "\n".join(parts))  # it links types to anchors that are not there
    return re.sub(r"```python\n\w+\(.*\)\n```", lambda found: found[0].replace("'", '"'), page)  # as ruff has them


if __name__ == "__main__":
    Path(sys.argv[1] if sys.argv[1:] else PAGE).write_text(build(), encoding="utf-8")
