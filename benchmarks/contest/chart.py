"""The contest as bars, in an SVG that reads on a light page and on a dark one."""

PANELS = {
    "jobs_per_s": "1,000 jobs, submit to finished: jobs a second (more is better)",
    "backlog_per_s": "A backlog of 1,000: jobs a second (more is better)",
    "one_job_ms": "One job, submit to finished: ms (less is better)",
    "step_ms": "A durable step of 2 KB: ms (less is better)",
}
WIDTH, LABEL, BAR, ROW = 640, 130, 440, 22


def draw(medians: dict[str, dict[str, float]]) -> str:
    parts, y = [], 0
    for figure, title in PANELS.items():
        y += ROW + 10
        parts.append(f'<text x="10" y="{y}" font-weight="bold">{title}</text>')
        values = {name: figures[figure] for name, figures in medians.items() if figure in figures}
        if over_http := medians["Molecule"].get(f"http_{figure}"):
            values = {"Molecule": values["Molecule"], "Molecule by HTTP": over_http} | values
        for name, value in values.items():
            y += ROW
            length, colour = round(BAR * value / max(values.values())), "#6d4aff" if "Molecule" in name else "#a8adb8"
            parts += [
                f'<text x="10" y="{y}">{name}</text>',
                f'<rect x="{LABEL}" y="{y - 13}" width="{length}" height="16" fill="{colour}"/>',
                f'<text x="{LABEL + length + 6}" y="{y}">{value:,.{0 if value >= 100 else 1}f}</text>',
            ]
    size = f'width="{WIDTH}" height="{y + 16}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *parts, "</svg>\n"])
