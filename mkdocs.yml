site_name: jaxheston
site_description: Differentiable Heston pricing, Greeks and calibration on JAX
strict: true
use_directory_urls: false
exclude_docs: site_hooks.py
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions: [tables, admonition, pymdownx.highlight, pymdownx.superfences, toc: { permalink: true }]

plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], execute: false, include_source: true, cache: false, custom_mathjax_url: "" }
  - mkdocstrings:
      handlers:
        python:
          options: { show_root_heading: true, show_root_full_path: false, show_source: false, show_bases: false, separate_signature: true, docstring_style: null, heading_level: 3 }

validation: { unrecognized_links: warn, anchors: warn }

nav:
  - Home: index.md
  - Manual:
      - models.md
      - contracts.md
      - methods.md
      - greeks.md
      - calibration.md
      - local-volatility.md
      - risk.md
      - files.md
      - currencies.md
      - batches.md
      - performance.md
  - Notebooks:
      - notebooks/1_tour.ipynb
      - notebooks/2_time_stepping.ipynb
      - notebooks/3_barriers.ipynb
      - notebooks/4_calibration.ipynb
      - notebooks/5_batches.ipynb
      - notebooks/6_models.ipynb
  - Reference:
      - api.md
      - reference.md
      - contributing.md
