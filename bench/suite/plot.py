"""An SVG of how many times better than Ray each row is."""

import math
from html import escape

from suite.report import digits
from suite.results import Row

WIDTH = 920
LEFT = 450
RIGHT = 850
TOP = 72
STEP = 24
BOTTOM = 36
# It brings its own background, because the page's theme need not be the system's.
STYLE = """
svg { font: 13px system-ui, sans-serif }
.paper { fill: #fff } text { fill: #1f2328 } .note { fill: #59636e } .grid { stroke: #d8dee4 }
.level, .required { stroke: #1f2328 } .ahead { fill: #e8590c } .behind { fill: #6e8bab }
@media (prefers-color-scheme: dark) {
  .paper { fill: #0d1117 } text { fill: #e6edf3 } .note { fill: #9198a1 } .grid { stroke: #30363d }
  .level, .required { stroke: #e6edf3 }
}
"""
TITLE = "Times better than Ray, in the same run"
NOTE = "The scale is logarithmic. A mark shows what is required."


def svg(rows: list[Row]) -> str:
    leads = []
    for row in rows:
        ratio = row.ratio() if row.figure.is_beside_ray else None
        if ratio:
            leads.append((row, _lead(row, ratio)))
    leads.sort(key=lambda pair: -pair[1])
    spanned = [0.5, 10, *(lead for _, lead in leads), *filter(None, (_required(row) for row, _ in leads))]
    low = math.log10(min(spanned))
    high = math.log10(max(spanned))
    end = TOP + STEP * len(leads)

    def x(lead: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * (math.log10(lead) - low) / (high - low), 1)

    shapes = [
        f'<rect class="paper" width="{WIDTH}" height="{end + BOTTOM}" rx="6"/>',
        f'<text x="20" y="30" font-size="16" font-weight="600">{TITLE}</text>',
        f'<text class="note" x="20" y="50">{NOTE}</text>',
    ]
    for power in range(math.ceil(low), math.floor(high) + 1):
        at = x(10**power)
        label = digits(10**power) if power else "Ray"
        shapes.append(f'<path class="{"grid" if power else "level"}" d="M{at} {TOP - 4}V{end + 4}"/>')
        shapes.append(f'<text class="note" x="{at}" y="{end + 20}" text-anchor="middle">{label}</text>')
    for number, (row, lead) in enumerate(leads):
        y = TOP + STEP * number
        title = escape(row.figure.title.replace("`", ""))
        start, stop = sorted([x(1), x(lead)])
        kind = "ahead" if lead >= 1 else "behind"
        shapes.append(f'<text x="{LEFT - 14}" y="{y + 16}" text-anchor="end">{title}</text>')
        shapes.append(
            f'<rect class="{kind}" x="{start}" y="{y + 5}" width="{stop - start:.1f}" height="14"/>'
        )
        if required := _required(row):
            shapes.append(f'<path class="required" stroke-width="2" d="M{x(required)} {y + 2}v20"/>')
            stop = max(stop, x(required))
        shapes.append(f'<text x="{stop + 7:.1f}" y="{y + 16}">{digits(lead)}</text>')
    frame = f'width="{WIDTH}" height="{end + BOTTOM}" viewBox="0 0 {WIDTH} {end + BOTTOM}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {frame} role="img">'
    return "\n".join([opening, f"<title>{TITLE}</title>", f"<style>{STYLE}</style>", *shapes, "</svg>\n"])


def _lead(row: Row, ratio: float) -> float:
    return ratio if row.figure.more_is_better else 1 / ratio


def _required(row: Row) -> float | None:
    return _lead(row, row.figure.required) if row.figure.relative and row.figure.required else None
