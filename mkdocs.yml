site_name: hdm-jax
site_description: Heat Diffusion Models in JAX and Flax

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Getting started:
      - index.md
      - tutorial.md
      - tutorial_fields.md
      - tutorial_method.md
      - model_card.md
  - Guides:
      - data.md
      - recipe.md
      - cascades.md
      - checkpoints.md
      - pretrained.md
      - sampling.md
      - editing.md
      - given.md
      - fields.md
      - forecasts.md
      - evaluation.md
      - studies.md
      - extending.md
      - scaling.md
      - clusters.md
  - Reference:
      - configuration.md
      - API:
          - api/models.md
          - api/images.md
          - api/scores.md
          - api/mathematics.md
      - architecture.md
  - Method and results:
      - method.md
      - results.md
      - performance.md

validation:
  omitted_files: warn
  anchors: warn

hooks: [scripts/manual_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
