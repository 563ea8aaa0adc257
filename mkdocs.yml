site_name: hdm-jax
site_description: Heat Diffusion Models in JAX and Flax

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - tutorial.md
  - Training:
      - data.md
      - configuration.md
      - recipe.md
      - checkpoints.md
      - pretrained.md
      - extending.md
      - scaling.md
      - clusters.md
  - Using a model:
      - sampling.md
      - editing.md
      - evaluation.md
      - model_card.md
  - Research:
      - method.md
      - studies.md
      - results.md
      - performance.md
      - architecture.md
  - API reference:
      - api/models.md
      - api/images.md
      - api/scores.md
      - api/mathematics.md

validation:
  omitted_files: warn
  anchors: warn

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
