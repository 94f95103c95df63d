"""A finished run as one HTML page, which needs no other file, no network and no script."""

from p2pagent.reports.page.document import OPENING, render_page

__all__ = ["OPENING", "render_page"]
