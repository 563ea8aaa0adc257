"""Writes the table of config fields into the manual, as mkdocs builds it."""

from hdm_jax.config import default_config, flatten, meanings


def on_page_markdown(markdown: str, **_: object) -> str:
    defaults = flatten(default_config())
    rows = ["| Field | Default | Meaning |", "|---|---|---|"]
    rows += [f"| `{name}` | {defaults[name]} | {text} |" for name, text in meanings().items()]
    return markdown.replace("<!-- config fields -->", "\n".join(rows))
