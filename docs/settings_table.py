"""Write the tables of settings.md from the declarations of the settings."""

from dataclasses import fields
from pathlib import Path

from ep_service.settings import SECTIONS

PAGE = Path(__file__).with_name("settings.md")
MARKER = "<!-- The rest is written by settings_table.py. -->\n"


def tables() -> str:
    lines = []
    for title, section in SECTIONS.items():
        lines += [
            "",
            f"## {title.capitalize()}",
            "",
            "| Flag | Name | Default | Meaning |",
            "|---|---|---|---|",
        ]
        for field in fields(section):
            declared = field.metadata["option"]
            default = (
                ""
                if field.default in (None, ())
                else f"`{str(field.default).lower() if field.type is bool else field.default}`"
            )
            choices = f": {', '.join(declared.choices)}" if declared.choices else ""
            flag = f"`{declared.flag}`{' †' * declared.advanced}"
            lines.append(f"| {flag} | `{field.name}` | {default} | {declared.help}{choices} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().split(MARKER)[0] + MARKER + tables())
